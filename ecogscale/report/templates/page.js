"use strict";
// Drawn here because nilearn's 3-D views need WebGL and megabytes of script each. Labels are only ever
// set as textContent.
const brain = JSON.parse(document.getElementById("brain").textContent);

function startViewer(root) {
  const part = (selector) => root.querySelector(selector);
  const layers = JSON.parse(part("script").textContent);
  const canvas = part("canvas"), pen = canvas.getContext("2d"), select = part("select");
  let turn = -90, tilt = 0, layer, dots, waiting = false;

  // At no turn and no tilt the brain is seen from behind. Returns x and y in pixels, and nearness.
  function projection() {
    const [a, b] = [turn, tilt].map((degrees) => (degrees * Math.PI) / 180);
    const [cosA, sinA, cosB, sinB] = [Math.cos(a), Math.sin(a), Math.cos(b), Math.sin(b)];
    return ([x, y, z]) => {
      const right = x * cosA + (y + 18) * sinA, away = (y + 18) * cosA - x * sinA;
      const up = (z - 6) * cosB + away * sinB;
      return [canvas.width / 2 + 2.4 * right, canvas.height / 2 - 2.4 * up, (z - 6) * sinB - away * cosB];
    };
  }

  function colour(value) {
    if (value === null) return "#999";
    const [low, high] = layer.limits, last = layer.colours.length - 1;
    const step = Math.round((last * (value - low)) / (high - low || 1));
    return `rgb(${layer.colours[Math.max(0, Math.min(last, step))]})`;
  }

  function draw() {
    const project = projection(), radius = Math.max(1.8, Math.min(8, 170 / Math.sqrt(layer.xyz.length)));
    waiting = false;
    pen.clearRect(0, 0, canvas.width, canvas.height);
    pen.fillStyle = "rgba(0, 0, 0, 0.013)";
    for (const [x, y] of brain.map(project)) pen.fillRect(x - 9, y - 9, 18, 18);
    dots = layer.xyz.map((xyz, index) => [...project(xyz), index]);
    pen.lineWidth = 3;
    for (const [a, b, value] of layer.edges) {
      pen.strokeStyle = colour(value);
      pen.stroke(new Path2D(`M${dots[a].slice(0, 2)}L${dots[b].slice(0, 2)}`));
    }
    pen.strokeStyle = "#333";
    pen.lineWidth = 1;
    for (const [x, y, , index] of dots.sort((a, b) => a[2] - b[2])) {
      pen.fillStyle = colour(layer.values[index]);
      pen.beginPath();
      pen.arc(x, y, radius, 0, 2 * Math.PI);
      pen.fill();
      if (radius > 6) pen.stroke();
    }
    pen.fillStyle = "#333";
    pen.font = "14px sans-serif";
    pen.textAlign = "center";
    for (const [text, xyz] of [["left", [-88, -18, 6]], ["right", [88, -18, 6]], ["front", [0, 74, 6]]]) {
      const [x, y, nearness] = project(xyz);
      if (Math.abs(nearness) < 60) pen.fillText(text, x, Math.max(y, 12));
    }
  }

  function look(newTurn, newTilt) {
    turn = newTurn;
    tilt = Math.max(-90, Math.min(90, newTilt));
    if (!waiting) requestAnimationFrame(draw);
    waiting = true;
  }

  function choose() {
    layer = layers[select.selectedIndex];
    [part(".low").textContent, part(".high").textContent] = layer.limits;
    part(".ramp").style.background = `linear-gradient(to right, ${layer.colours.map((rgb) => `rgb(${rgb})`)})`;
    draw();
  }

  canvas.onpointerdown = (event) => canvas.setPointerCapture(event.pointerId);
  canvas.onpointermove = (event) => {
    if (event.buttons) return look(turn - event.movementX / 2, tilt + event.movementY / 2);
    const [x, y] = [event.offsetX, event.offsetY].map((at) => (at * canvas.width) / canvas.clientWidth);
    const hit = dots.findLast((dot) => Math.hypot(dot[0] - x, dot[1] - y) < 7);
    if (!hit) return;
    const index = hit[3];
    part("output").textContent = `${layer.labels[index]}: ${layer.values[index] ?? "n/a"} at (${layer.xyz[index]}) mm`;
  };
  canvas.onkeydown = (event) => {
    const step = { ArrowLeft: [10, 0], ArrowRight: [-10, 0], ArrowUp: [0, -10], ArrowDown: [0, 10] }[event.key];
    if (!step) return;
    event.preventDefault();
    look(turn + step[0], tilt + step[1]);
  };
  for (const button of root.querySelectorAll("button")) {
    button.onclick = () => look(...button.dataset.view.split(",").map(Number));
  }
  for (const { name } of layers) select.add(new Option(name));
  select.onchange = choose;
  choose();
}

document.querySelectorAll(".viewer").forEach(startViewer);

const patients = [...document.querySelectorAll(".patient")];
const texts = patients.map((row) =>
  [...row.querySelectorAll("summary, ul")].map((part) => part.textContent.toLowerCase()).join(" "));
document.getElementById("filter").oninput = ({ target }) => {
  patients.forEach((row, index) => (row.hidden = !texts[index].includes(target.value.toLowerCase())));
};
document.getElementById("unfold").onclick = () => {
  const open = !patients.some((row) => row.open);
  for (const row of patients) row.open = open;
};
