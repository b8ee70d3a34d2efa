"""The hot loops: NumPy in, NumPy out, serial and without the GIL."""
