import json

import mne
import nibabel as nib
import numpy as np
import pytest
from scipy.io import savemat

import ecogscale as es
from ecogscale.anatomy import Atlas
from ecogscale.anatomy.brain_mask import MASK_FILE
from ecogscale.anatomy.spaces import standard_space
from ecogscale.errors import InputError
from ecogscale.files.cells import read_table
from ecogscale.readers.bids.finding import find_entries
from ecogscale.readers.tables.electrodes import read_electrodes
from tests.readers.fuzzing import fuzz
from tests.readers.near_brain import near_brain

NAMES = ["A1", "A2", "A3"]
MNI = np.array([[-30.0, -22, -14], [-34, -22, -13], [-38, -22, -12]])
NATIVE = MNI + np.array([3, 18, -15])
LPS = MNI * [-1, -1, 1]
MNI305 = np.linalg.solve(
    [[0.9975, -0.0073, 0.0176], [0.0146, 1.0009, -0.0024], [-0.013, -0.0093, 0.9971]],
    (MNI - [-0.0429, 1.5496, 1.184]).T,
).T


def rows(header, line, *sets):
    return header + "".join(
        line.format(*xyz, n=name, i=name[1:]) + "\n" for name, xyz in zip(NAMES, np.hstack(sets), strict=True)
    )


def fcsv(system, xyz, end=""):
    header = f"# Markups fiducial file version = 5.2\n# CoordinateSystem = {system}\n"
    header += "# columns = id,x,y,z,ow,ox,oy,oz,vis,sel,lock,label,desc,associatedNodeID\n"
    return rows(header, "{i},{},{},{},0,0,0,1,1,1,0,{n},," + end, xyz)


def markups(system, xyz):
    points = [{"label": name, "position": list(point)} for name, point in zip(NAMES, xyz, strict=True)]
    return json.dumps(
        {"markups": [{"type": "Fiducial", "coordinateSystem": system, "controlPoints": points}]}
    )


SIX = "{n},{},{},{},{},{},{}"
RAVE = "Electrode,Coord_x,Coord_y,Coord_z,Label,MNI305_x,MNI305_y,MNI305_z,MNI152_x,MNI152_y,MNI152_z\n"
FILES = {
    "lps.fcsv": fcsv("LPS", LPS, ",2,0"),
    "one.fcsv": fcsv(1, LPS),
    "ras.fcsv": fcsv(0, MNI),
    "lps.mrk.json": markups("LPS", LPS),
    "ras.mrk.json": markups("RAS", MNI),
    "slicer_lps.csv": rows("label,l,p,s,defined\n", "{n},{},{},{},1", LPS),
    "slicer_ras.csv": rows("label,r,a,s,defined\n", "{n},{},{},{},1", MNI),
    "beside.csv": rows("name,x,y,z,mni_x,mni_y,mni_z\n", SIX, NATIVE, MNI),
    "suffixed.csv": rows("Contact,X_T1,Y_T1,Z_T1,xMNI,yMNI,zMNI\n", SIX, NATIVE, MNI),
    "brackets.csv": rows("name,x (native),y (native),z (native),x (MNI),y (MNI),z (MNI)\n", SIX, NATIVE, MNI),
    "fsaverage.csv": rows("name,x,y,z,fsaverage.x,fsaverage.y,fsaverage.z\n", SIX, NATIVE, MNI305),
    "talairach.csv": rows("name,x,y,z,tal.x,tal.y,tal.z\n", SIX, MNI, NATIVE),
    "rave.csv": rows(RAVE, "{i},{},{},{},{n},1,2,3,{},{},{}", NATIVE, MNI),
    "rave305.csv": rows(RAVE, "{i},{},{},{},{n},{},{},{},0,0,0", NATIVE, MNI305),
    "brainstorm.tsv": rows("Channel\tSCS\tMNI\n", "{n}\t[{},{},{}]\t[{},{},{}]", NATIVE, MNI),
    "bare.txt": rows("", "{n}\t{}\t{}\t{}", MNI),
    "total.csv": rows("name,x,y,z\n", "{n},{},{},{}", MNI) + "Total,-102,-66,-39\nMean:,-34,-22,-13\n",
    "p.FSAVERAGE": rows("01-Jan-2020\nR A S\n", "{} {} {}", MNI305),
}
IELVIS_NAMES = "01-Jan-2020\nName, Depth/Strip/Grid, Hem\nA1 D L\nA2 D L\nA3 D L\n"


def written(folder, name, text):
    (folder / name).parent.mkdir(parents=True, exist_ok=True)
    (folder / name).write_text(text)
    return folder / name


def check(read, xyz=MNI, space="MNI152"):
    assert (read.table["name"].tolist(), read.space) == (NAMES, space)
    np.testing.assert_allclose(read.table[["x", "y", "z"]], xyz)


@pytest.mark.parametrize("name", FILES)
def test_each_tools_file_reaches_mni152(tmp_path, name):
    written(tmp_path, "p.electrodeNames", IELVIS_NAMES)
    check(read_electrodes(written(tmp_path, name, FILES[name])))


def test_matlab_files(tmp_path):
    path, labels = tmp_path / "e.mat", np.array(NAMES, object)
    savemat(path, {"elec": {"label": labels, "elecpos": MNI / 10, "unit": "cm", "coordsys": "mni"}})
    check(read_electrodes(path))
    savemat(path, {"elec": {"label": labels, "elecpos": NATIVE, "unit": "mm", "coordsys": "acpc"}})
    check(read_electrodes(path), NATIVE, "acpc")
    cells = np.array([[name, 1.0, 2.0] for name in NAMES], object)
    savemat(path, {"ElecMapRaw": cells, "ElecXYZRaw": NATIVE, "ElecXYZMNIRaw": MNI})
    check(read_electrodes(path))
    channels = np.array(list(zip(NAMES, NATIVE / 1000, strict=True)), [("Name", object), ("Loc", object)])
    savemat(path, {"Channel": channels})
    check(read_electrodes(path), NATIVE, "scs")


def test_the_choice_of_columns_is_said_and_can_be_made(tmp_path):
    path = written(tmp_path, "t.csv", FILES["beside.csv"])
    read = read_electrodes(path, space="ACPC", assumed=False)
    check(read)
    assert "mni_x, mni_y, mni_z" in read.notes[0]
    assert read.table["native_x"].tolist() == NATIVE[:, 0].tolist()
    check(read_electrodes(path, space="ACPC", wanted="ACPC"), NATIVE, "ACPC")
    check(read_electrodes(path, space="Other", affine=np.eye(4)), NATIVE)
    check(read_electrodes(path, assumed=False), NATIVE)


def test_native_tables_stay_native(tmp_path):
    rave = rows("Electrode,Coord_x,Coord_y,Coord_z,Label\n", "{i},{},{},{},", NATIVE)
    read = read_electrodes(written(tmp_path, "t.csv", rave))
    assert (read.space, read.table["name"].tolist()) == ("tkrRAS", ["1", "2", "3"])
    plain = rows("name,x,y,z\n", "{n},{},{},{}", NATIVE)
    check(read_electrodes(written(tmp_path, "sub-1_space-ACPC_electrodes.tsv", plain)), NATIVE, "ACPC")
    voxels = written(tmp_path, "v.txt", rows("", "{n}\t{}\t{}\t{}\tD\t1 3", MNI + 256))
    with pytest.raises(InputError, match="voxels"):
        read_electrodes(voxels)
    check(read_electrodes(voxels, affine=nib.affines.from_matvec(np.eye(3), [-256] * 3)))


def test_the_spaces_of_bids():
    spaces = {
        "MNI152": "IXI549Space ICBM452AirSpace ICBM452Warp5Space MNIColin27 fsLR MNI152Lin MNI152NLin2009cAsym",
        "MNI305": "MNI305 fsaverage fsaverage5 fsaverageSym",
        None: "ACPC ScanRAS Pixels Other CapTrak fsnative individual NIHPD OASIS30Atropos UNCInfant1V22",
    }
    for space, names in spaces.items():
        assert set(map(standard_space, names.split())) == {space}


def test_positions_are_checked_against_the_brain_and_their_side(tmp_path):
    text = "name,x,y,z,hemisphere\nA1,-30,-22,-14,L\nA2,-60,60,60,L\nA3,30,-22,-14,left\nA4,2,20,30,L\n"
    read = read_electrodes(written(tmp_path, "t.csv", text))
    assert [note.rpartition(": ")[2] for note in read.notes] == ["A2", "A3"]
    assert "outside the brain" in read.notes[0]
    assert read.table["x"].notna().all()


def test_the_shipped_mask_is_the_templates():
    with np.load(MASK_FILE) as stored:
        for made, key in zip(near_brain(), ("near", "affine"), strict=True):
            np.testing.assert_array_equal(made, stored[key])


def test_a_derived_table_places_the_contacts_and_the_raw_one_marks_them(tmp_path):
    root, line = tmp_path / "bids", "{n}\t{}\t{}\t{}"
    raw = rows("name\tx\ty\tz\tsoz\n", line + "\tyes", NATIVE)
    folder = written(root, "sub-1/ieeg/sub-1_space-ACPC_electrodes.tsv", raw).parent
    volts = np.random.default_rng(0).normal(0, 4e-5, (3, 400))
    signal = mne.io.RawArray(volts, mne.create_info(NAMES, 200, "seeg"), verbose="error")
    signal.save(folder / "sub-1_task-a_ieeg.fif", verbose="error")
    for patient, xyz in (("1", MNI), ("10", NATIVE)):
        name = f"derivatives/warp/sub-{patient}/ieeg/sub-{patient}_space-MNI152Lin_desc-a_electrodes.tsv"
        written(root, name, rows("name\tx\ty\tz\n", line, xyz))
    assert "derivatives/warp/sub-1/" in es.ingest(root, tmp_path / "c")["notes"][0]
    channels = es.Cohort.open(tmp_path / "c").channels
    np.testing.assert_allclose(channels[["x", "y", "z"]], MNI)
    assert channels["soz"].all()
    for choice in ({"space": "ACPC"}, {"with_derivatives": False}):
        assert find_entries(root, **choice)[0].electrodes.parent == folder


@pytest.mark.parametrize(
    ("pages", "words"),
    [
        ("cp1251 koi8_r cp866", "Гиппокамп слева,миндалина"),
        ("cp1251", "А1,Б2,В3"),
        ("cp1251", "Иванов,Москва"),
        ("gbk", "海马,杏仁核"),
        ("gbk", "北京,张伟,患者"),
        ("gbk", "海马旁回,岛叶,丘脑"),
        ("gbk", "苹果,电灯,蛋糕"),
        ("big5", "海馬,顳葉"),
        ("cp932 euc_jp", "海馬,扁桃体"),
        ("cp932 euc_jp", "東京,やまだ,テスト"),
        ("cp949", "해마,편도체"),
        ("cp949", "서울,김민수"),
        ("cp949", "왼쪽 끝,꽃밭"),
        ("cp1253", "Ιππόκαμπος,αμυγδαλή"),
        ("cp1250", "płat skroniowy,ciało migdałowate"),
        ("cp1252 mac_roman", "région,Schläfe,Größe"),
        ("cp1252", "µV,°C,l’insula,à gauche,mm²"),
    ],
)
def test_code_pages(tmp_path, pages, words):
    for page in pages.split():
        (tmp_path / "t.csv").write_bytes(("name\n" + words.replace(",", "\n")).encode(page))
        table = read_table(tmp_path / "t.csv", ["name"], {})
        assert table.cells["name"].tolist() == words.split(",")
        assert "--encoding" in table.notes[0]


def test_full_width_letters_and_a_stray_byte(tmp_path):
    (tmp_path / "t.csv").write_bytes("name\nＡ１\n海馬（左）\n".encode() + b"r\xe9gion\n")
    assert read_table(tmp_path / "t.csv", ["name"], {}).cells["name"].tolist() == [
        "A1",
        "海馬（左）",
        "région",
    ]


def test_a_row_that_only_looks_like_a_total_stays(tmp_path):
    for text in ("name,type\nA1,SEEG\nAverage,MISC\n", "name,onset\nsum,1\nsum,2\n"):
        assert len(read_table(written(tmp_path, "t.csv", text), ["name"], {}).cells) == 2


@pytest.mark.parametrize(
    "name", ["lps.fcsv", "lps.mrk.json", "rave.csv", "brainstorm.tsv", "bare.txt", "p.FSAVERAGE"]
)
def test_any_damaged_file_is_read_or_refused(tmp_path, name):
    written(tmp_path, "p.electrodeNames", IELVIS_NAMES)
    path = written(tmp_path, name, FILES[name])
    assert fuzz(lambda: read_electrodes(path), [path], rounds=20)["refused"]


@pytest.mark.parametrize("piece", [b"1", b" ", b",", b"\xe0", b"(", b'"'])
def test_long_runs_are_refused(tmp_path, piece):
    for start in (b"", b"name,x,y,z\nA1,1,2,"):
        (tmp_path / "t.csv").write_bytes(start + piece * 50_000 + b"!")
        with pytest.raises(InputError, match=r"t\.csv"):
            read_electrodes(tmp_path / "t.csv")


def test_an_atlas_must_say_where_it_lies(tmp_path):
    labels = np.zeros((4, 4, 4), np.int16)
    labels[1, 2, 3] = 7
    image = nib.Nifti1Image(labels, None)
    for name, unplaced in (("a.nii", image), ("a.img", nib.AnalyzeImage(labels, None))):
        nib.save(unplaced, tmp_path / name)
        with pytest.raises(InputError, match="sform or qform"):
            Atlas(tmp_path / name)
    image.set_qform(nib.affines.from_matvec(np.eye(3), [-31, -24, -17]), "mni")
    nib.save(image, tmp_path / "a.nii")
    assert Atlas(tmp_path / "a.nii", radius=0).labels(MNI).tolist() == ["7", "", ""]
