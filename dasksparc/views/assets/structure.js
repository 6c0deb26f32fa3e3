"use strict";

// The structure in three dimensions, on a plain canvas: balls and sticks from back to front, and over them an
// isosurface, found by marching a ray through the field for each pixel. That needs neither WebGL nor a mesh.

const BALL = 0.42, STICK = 0.24; // of a covalent radius; Bohr
const BONDED = 1.22; // times the sum of two covalent radii
const SHADES = [[49, 130, 206], [232, 126, 38]]; // where the field is positive, and negative
const SURFACE_PAUSE = 5000; // ms between two densities of a run under way
const scene = {turn: null, zoom: 1, volume: null, fetched: -Infinity, motion: null, phase: 0, due: false, dragging: false};
const canvas = document.querySelector("#structure canvas");

const dot = (a, b) => a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
const turned = (vector) => scene.turn.map((axis) => dot(axis, vector));

// About the screen's vertical, and then its horizontal.
function turnBy(across, down) {
  const mix = (a, b, angle) => a.map((x, i) => Math.cos(angle) * x + Math.sin(angle) * b[i]);
  let [x, y, z] = scene.turn;
  [x, z] = [mix(x, z, across), mix(z, x, -across)];
  [y, z] = [mix(y, z, -down), mix(z, y, down)];
  scene.turn = [x, y, z];
}

function home() {
  Object.assign(scene, {turn: run.structure.axes, zoom: 1});
  turnBy(0.3, 0.55);
}

async function showStructure(fresh) {
  const structure = run.structure, surface = byId("surface"), motion = byId("motion");
  if (!structure) return;
  if (fresh || !scene.turn) {
    home();
    Object.assign(scene, {volume: null, motion: null, fetched: -Infinity, chosen: content.view?.surface ?? "density"});
  }
  if (changed("choices", [run.id, structure.surfaces, structure.motions.map(({label}) => label)])) {
    surface.replaceChildren(new Option("No surface", ""), ...structure.surfaces.map((name) => new Option(name)));
    surface.value = structure.surfaces.includes(scene.chosen) ? scene.chosen : "";
    motion.replaceChildren(new Option("At rest", ""), ...structure.motions.map(({label}, i) => new Option(label, i)));
    motion.value = scene.motion ?? "";
    [surface.hidden, motion.hidden] = [!structure.surfaces.length, !structure.motions.length];
  }
  const waited = run.over || !scene.volume || performance.now() - scene.fetched > SURFACE_PAUSE;
  if (waited && changed("surface", [run.id, run.over, structure.edition, structure.atoms, surface.value])) await loadSurface();
}

async function loadSurface() {
  const name = byId("surface").value, level = byId("level"), atoms = run.structure.atoms;
  if (String(atoms) !== String(scene.atoms)) { // at once, since the server may never answer
    Object.assign(scene, {atoms, volume: null});
    paint();
  }
  const found = !name ? {} : holding() ? held.surfaces[name] ?? {} : await ask("volume", {run: run.id, name});
  if (name !== byId("surface").value) return;
  if (found.values && name !== scene.volume?.name) {
    const [min, value, max] = found.levels.map(Math.log10);
    Object.assign(level, {min, max, step: "any", value});
  }
  scene.volume = found.values ? {...found, name, values: decoded(found.values)} : null;
  Object.assign(scene, {fetched: performance.now(), atoms});
  paint();
}

function chooseSurface(name) {
  [scene.chosen, byId("surface").value, scene.motion, byId("motion").value] = [name, name, null, ""];
  loadSurface().catch(lost);
}

function play(index) {
  scene.motion = index;
  byId("motion").value = index ?? "";
  paint();
}

function positions() {
  const motion = run.structure.motions[scene.motion], swing = Math.sin(performance.now() / (motion?.path ? 900 : 180));
  if (!motion) return scene.atoms;
  if (motion.mode) return scene.atoms.map((atom, i) => atom.map((x, k) => x + 0.6 * swing * motion.mode[i][k]));
  const place = (swing + 1) / 2 * (motion.path.length - 1), image = Math.min(Math.floor(place), motion.path.length - 2);
  return motion.path[image].map((atom, i) => atom.map((x, k) => x + (place - image) * (motion.path[image + 1][i][k] - x)));
}

function redraw() {
  if (scene.due) return;
  scene.due = true;
  requestAnimationFrame(() => {
    scene.due = false;
    paint();
  });
}

function paint() {
  const structure = run?.structure, [width, height] = [canvas.clientWidth, canvas.clientHeight];
  if (!structure || !width || !height || scene.atoms?.length !== structure.symbols.length) return;
  const moving = scene.motion !== null, volume = moving ? null : scene.volume, level = 10 ** byId("level").value;
  const centre = [0, 1, 2].map((k) => scene.atoms.reduce((sum, atom) => sum + atom[k], 0) / scene.atoms.length);
  const reach = Math.max(...scene.atoms.map((atom) => Math.hypot(...atom.map((x, k) => x - centre[k])))) + 2.4;
  const scale = scene.zoom * Math.min(width, height) / 2 / reach; // pixels for each Bohr
  const balls = positions().map((atom, i) => {
    const [x, y, z] = turned(atom.map((value, k) => value - centre[k])), symbol = structure.symbols[i];
    return {x, y, z, radius: 0.15 + BALL * structure.radii[symbol], colour: structure.colours[symbol]};
  });
  [canvas.width, canvas.height] = [width * devicePixelRatio, height * devicePixelRatio];
  const pen = canvas.getContext("2d"), fine = scale * devicePixelRatio;
  pen.setTransform(fine, 0, 0, -fine, canvas.width / 2, canvas.height / 2);
  drawAtoms(pen, balls, bondsOf(structure.motions[scene.motion]?.path ?? [scene.atoms]), 1 / scale);
  if (volume) {
    const coarseness = Math.max(1, Math.sqrt(width * height) / (scene.dragging ? 170 : 450));
    pen.resetTransform();
    pen.drawImage(isosurface(volume, level, balls, centre, Math.ceil(width / coarseness), Math.ceil(height / coarseness),
                             scale / coarseness), 0, 0, canvas.width, canvas.height);
  }
  byId("level").hidden = !volume;
  const signs = !volume ? [] : volume.signed ? ["+", "−"] : [""];
  legend("structure", [
    ...Object.entries(structure.colours).sort().map(([symbol, colour]) => (colour === "#ffffff" ? ["○", "#222", symbol] : ["●", colour, symbol])),
    ...signs.map((sign, i) => ["■", `rgb(${SHADES[i]})`, `${sign}${level.toPrecision(2)}${i + 1 === signs.length ? " " + volume.unit : ""}`]),
    ["", "", "· drag to turn, Ctrl + wheel to zoom"],
  ]);
  if (moving) redraw();
}

// The pairs that are bonded in any of these geometries. They stay the same throughout a motion.
function bondsOf(geometries) {
  if (scene.bonded !== geometries[0]) {
    const radii = run.structure.symbols.map((symbol) => BONDED * run.structure.radii[symbol]);
    const near = (i, j) => geometries.some((at) => Math.hypot(...at[i].map((x, k) => x - at[j][k])) < radii[i] + radii[j]);
    scene.bonds = radii.flatMap((_, i) => [...radii.keys()].filter((j) => j !== i && near(i, j)).map((j) => [i, j]));
    scene.bonded = geometries[0];
  }
  return scene.bonds;
}

function drawAtoms(pen, balls, bonds, pixel) {
  const parts = balls.map((ball) => [ball.z, () => {
    const {x, y, radius} = ball, shine = pen.createRadialGradient(x - radius / 3, y + radius / 3, 0, x, y, radius);
    pen.beginPath();
    pen.arc(x, y, radius, 0, 2 * Math.PI);
    [[0, "#fffc"], [0.55, "#fff0"], [0.56, "#0000"], [1, "#0005"]].forEach((stop) => shine.addColorStop(...stop));
    for (const fillStyle of [ball.colour, shine]) Object.assign(pen, {fillStyle}).fill();
    Object.assign(pen, {strokeStyle: "#333", lineWidth: 0.8 * pixel}).stroke();
  }]);
  for (const [a, b] of bonds.map((pair) => pair.map((atom) => balls[atom]))) {
    const arm = [b.x - a.x, b.y - a.y, b.z - a.z];
    const from = 0.95 * a.radius / Math.hypot(...arm); // each atom draws its half, from its own skin
    parts.push([a.z + arm[2] / 4 + 1e-3, () => {
      pen.beginPath();
      pen.moveTo(a.x + from * arm[0], a.y + from * arm[1]);
      pen.lineTo(a.x + 0.51 * arm[0], a.y + 0.51 * arm[1]);
      Object.assign(pen, {strokeStyle: "#8a949f", lineWidth: STICK}).stroke();
    }]);
  }
  for (const [, drawPart] of parts.sort(([a], [b]) => a - b)) drawPart();
}

// How near the viewer each pixel's ball is.
function depths(balls, width, height, scale) {
  const nearest = new Float32Array(width * height).fill(-Infinity);
  for (const {x, y, z, radius} of balls) {
    const [i0, j0, r] = [width / 2 + x * scale, height / 2 - y * scale, radius * scale];
    for (let j = Math.max(Math.ceil(j0 - r), 0); j < Math.min(j0 + r, height); j++) {
      for (let i = Math.max(Math.ceil(i0 - r), 0); i < Math.min(i0 + r, width); i++) {
        const rise = r * r - (i - i0) ** 2 - (j - j0) ** 2;
        if (rise > 0) nearest[j * width + i] = Math.max(nearest[j * width + i], z + Math.sqrt(rise) / scale);
      }
    }
  }
  return nearest;
}

function isosurface({values, shape, origin, spacing}, level, balls, centre, width, height, scale) {
  const [nx, ny, nz] = shape, plane = ny * nz, image = new ImageData(width, height);
  function value(x, y, z) { // in nodes
    if (!(x >= 0 && y >= 0 && z >= 0 && x < nx - 1 && y < ny - 1 && z < nz - 1)) return 0;
    const i = x | 0, j = y | 0, k = z | 0, n = i * plane + j * nz + k, u = x - i, v = y - j, w = z - k;
    const a = values[n] + w * (values[n + 1] - values[n]), b = values[n + nz] + w * (values[n + nz + 1] - values[n + nz]);
    const m = n + plane;
    const c = values[m] + w * (values[m + 1] - values[m]), d = values[m + nz] + w * (values[m + nz + 1] - values[m + nz]);
    return (1 - u) * (a + v * (b - a)) + u * (c + v * (d - c));
  }
  const [right, up, out] = scene.turn.map((axis) => axis.map((x, k) => x / spacing[k])); // nodes for each Bohr
  const middle = centre.map((x, k) => (x - origin[k]) / spacing[k]), stride = 0.7 * Math.min(...spacing);
  const hidden = depths(balls, width, height, scale), start = [0, 0, 0];
  for (let pixel = 0; pixel < width * height; pixel++) {
    const across = (pixel % width + 0.5 - width / 2) / scale, above = (height / 2 - Math.floor(pixel / width) - 0.5) / scale;
    let near = Infinity, far = hidden[pixel];
    for (let k = 0; k < 3; k++) {
      start[k] = middle[k] + across * right[k] + above * up[k];
      const a = -start[k] / out[k], b = (shape[k] - 1 - start[k]) / out[k];
      near = Math.min(near, Math.max(a, b));
      far = Math.max(far, Math.min(a, b));
    }
    for (let z = near, before = 0; z > far; z -= stride) {
      const here = value(start[0] + z * out[0], start[1] + z * out[1], start[2] + z * out[2]);
      if (Math.abs(here) < level) {
        before = here;
        continue;
      }
      z += stride * (here - Math.sign(here) * level) / (here - before);
      const [x, y, w] = start.map((s, k) => s + z * out[k]);
      const slope = [(value(x + 0.6, y, w) - value(x - 0.6, y, w)) / spacing[0], (value(x, y + 0.6, w) - value(x, y - 0.6, w)) / spacing[1],
                     (value(x, y, w + 0.6) - value(x, y, w - 0.6)) / spacing[2]];
      const normal = turned(slope), size = -Math.sign(here) * Math.hypot(...normal);
      const lit = Math.max(dot(normal, [-0.35, 0.45, 0.82]) / size, 0), shade = SHADES[+(here < 0)];
      for (let k = 0; k < 3; k++) image.data[4 * pixel + k] = shade[k] * (0.5 + 0.6 * lit) + 130 * lit ** 30;
      image.data[4 * pixel + 3] = 215 - 95 * Math.abs(normal[2] / size);
      break;
    }
  }
  const layer = Object.assign(document.createElement("canvas"), {width, height});
  layer.getContext("2d").putImageData(image, 0, 0);
  return layer;
}

canvas.onpointerdown = (event) => canvas.setPointerCapture(event.pointerId);
canvas.onpointermove = (event) => {
  if (!canvas.hasPointerCapture(event.pointerId)) return;
  scene.dragging = true;
  turnBy(event.movementX / 100, event.movementY / 100);
  redraw();
};
canvas.onlostpointercapture = () => {
  scene.dragging = false;
  redraw();
};
function zoomBy(factor) {
  scene.zoom = Math.min(Math.max(scene.zoom * factor, 0.3), 10);
  redraw();
}

canvas.onwheel = (event) => { // alone, the wheel scrolls the page; a pinch comes with Ctrl
  if (!event.ctrlKey && !event.metaKey) return;
  event.preventDefault();
  zoomBy(1.002 ** -event.deltaY);
};
canvas.onkeydown = (event) => {
  const turn = {ArrowLeft: [-0.2, 0], ArrowRight: [0.2, 0], ArrowUp: [0, -0.2], ArrowDown: [0, 0.2]}[event.key];
  const factor = event.ctrlKey ? null : {"+": 1.2, "=": 1.2, "-": 1 / 1.2}[event.key];
  if (!turn && !factor) return;
  event.preventDefault();
  turnBy(...(turn ?? [0, 0]));
  zoomBy(factor ?? 1);
};
canvas.ondblclick = () => {
  home();
  redraw();
};
new ResizeObserver(redraw).observe(canvas);
document.getElementById("level").oninput = redraw;
document.getElementById("motion").onchange = ({target}) => play(target.value === "" ? null : +target.value);
document.getElementById("surface").onchange = ({target}) => chooseSurface(target.value);
