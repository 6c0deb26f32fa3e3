// Draws frames: the one inside a report, or those it polls its server for. A run's words only ever become text nodes.

const content = JSON.parse(document.getElementById("content").textContent);
const live = !content.frame;
const byId = (id) => document.getElementById(id);
const AXES = "xyz";
const NEAR = 1.0; // Bohr: atoms this close to the plane are drawn solid
const PAUSE = 1000; // ms between two frames, at least
const DUTY = 0.025; // the share of a core that drawing may take, since the browser may sit beside the solver

const panels = {}; // name: Bokeh document
const drawn = {}; // name: the JSON last drawn, to skip what has not changed
const PAGE = Math.random().toString(36).slice(2); // its name, by which a server knows whether it has seen the end
let run = null, edition = "", chosen = "";
let latest = null; // the last frame; `run` is its run, or else `opened`
let opened = null; // one structure of a list
let held = hold(content.held); // fields, surfaces and rows, for when there is no server to ask

function hold(given) {
  return given ? {id: "", ...given, volumes: given.volumes.map(decoded)} : null;
}

const holding = () => held?.id === latest.run.id;
let view = null; // {axis, position}; null until the user or the caller picks a plane

function element(tag, text = "", properties = {}) {
  return Object.assign(document.createElement(tag), {textContent: text}, properties);
}

function row(children, className = "") {
  const div = element("div", "", {className});
  div.append(...children);
  return div;
}

function changed(name, value) {
  const text = JSON.stringify(value), before = drawn[name];
  drawn[name] = text;
  return text !== before;
}

const clock = (seconds) => new Date(1000 * seconds).toLocaleTimeString([], {hour12: false});

async function draw(name, models) {
  if (content.only && content.only !== name) return;
  const fresh = !panels[name];
  const doc = (panels[name] ??= Bokeh.require("document").Document.from_json(content.figures[name]));
  for (const [model, properties] of Object.entries(models)) doc.get_model_by_name(model).setv(properties);
  if (fresh) {
    const place = byId(name).querySelector(".plot");
    place.ondblclick = () => doc.roots()[0].reset.emit();
    await Bokeh.embed.add_document_standalone(doc, place);
  }
}

function legend(name, entries) {
  byId(name).querySelector(".legend").replaceChildren(...entries.map(([mark, colour, text]) => {
    const entry = element("span", text), key = element("b", mark && mark + " ");
    key.style.color = colour;
    entry.prepend(key);
    return entry;
  }));
}

function list(name, rows, otherwise) {
  byId(name).querySelector(".list").replaceChildren(...(rows.length ? rows : [row([otherwise], "faint")]));
}

function say(text) {
  Object.assign(byId("remark"), {textContent: text, hidden: !text});
}

function showRuns(runs) {
  if (!changed("runs", runs)) return;
  const options = runs.map((r) => new Option(`${r.title} · ${clock(r.began)} · ${r.status}`, r.id));
  byId("runs").replaceChildren(new Option("Follow the newest run", ""), ...options.reverse());
  if (!runs.some((r) => r.id === chosen)) chosen = "";
  Object.assign(byId("runs"), {value: chosen, hidden: runs.length < 2});
}

function showText() {
  document.title = `${run.title}: ${run.status}`;
  Object.assign(byId("title"), {textContent: run.title, title: run.title});
  Object.assign(byId("status"), {textContent: run.status, className: run.tone, hidden: false});
  byId("system").textContent = run.system;
  byId("tiles").replaceChildren(...run.tiles.map(([name, value]) => row([element("dt", name), element("dd", value)])));
  if (changed("alerts", run.alerts)) {
    byId("alerts").replaceChildren(...run.alerts.map(([tone, text]) => element("li", text, {className: tone})));
    byId("alerts").hidden = !run.alerts.length;
  }
  const threads = run.workers.reduce((sum, worker) => sum + worker.threads, 0);
  const count = (n, thing) => `${n} ${thing}${n === 1 ? "" : "s"}`;
  legend("workers", threads ? [["", "", `${count(run.workers.length, "worker")}, ${count(threads, "thread")}`]] : []);
  byId("workers").hidden = !run.plane || (run.over && !run.workers.length);
  list("workers", run.workers.map((worker) => row([
    element("span", worker.name, {title: count(worker.threads, "thread")}),
    element("meter", "", {value: worker.share, high: 0.85, hidden: !worker.share}), element("span", worker.memory),
  ])), "Known after the first iteration.");
  if (changed("notices", [run.notices, run.over])) {
    list("notices", run.notices.map(({time, kind, text}) => row([
      ...(time ? [element("span", clock(time), {className: "faint"})] : []), element("span", text),
    ], kind)), run.over ? "None." : "None so far.");
  }
}

// Once it has appeared it keeps its room until the run ends, so that the plots do not jump between iterations.
function showUnderway(work) {
  const line = byId("underway");
  line.hidden = !work && (line.hidden || !run || run.over);
  line.style.visibility = work ? "" : "hidden";
  line.firstChild.value = work?.share ?? 0;
  line.lastChild.textContent = work?.text ?? "";
}

async function show(frame) {
  const before = run?.id;
  if (frame.run?.id !== latest?.run?.id) opened = null;
  if (frame.held) held = hold(frame.held);
  if (frame.run && !frame.run.over && live && held?.id === frame.run.id) held = null;
  [latest, edition, run] = [{...frame, held: null}, frame.edition, opened ?? frame.run];
  byId("back").hidden = !opened;
  connect(true);
  say(frame.remark || (run ? "" : "No run has started here yet. It will appear when it does."));
  showRuns(frame.runs);
  showUnderway(frame.underway?.[run?.id]);
  document.querySelector("main").hidden = !run;
  if (!run) return;
  if (run.id !== before) {
    view = content.view ?? null;
    for (const doc of Object.values(panels)) doc.roots()[0].reset.emit();
  }
  showText();
  layOut();
  for (const name of ["table", "atoms"]) showTable(name, run[name]);
  const drawing = Object.entries(run.panels).map(([name, panel]) => showPanel(name, panel));
  await Promise.all([...drawing, run.plane && changed("field", [run.id, run.over, run.field?.edition]) && showPlane(),
                     showStructure(run.id !== before)]);
}

async function openRow(index) {
  const {id} = latest.run, found = (holding() && held.rows[index]) || (live && (await ask("row", {run: id, index})).row);
  if (!found) return say("This page does not hold that structure's result. Its JSON does, and so does `dasksparc dashboard STORE`.");
  opened = {...found, id: `${id}/${index}`};
  await show(latest);
  byId("back").focus();
}

byId("back").onclick = () => {
  opened = null;
  show(latest);
};

function layOut() {
  for (const section of byId("plots").children) section.hidden = !(run.panels[section.id] ?? run[section.id]);
  byId("density").hidden = !run.plane;
  byId("notices").hidden = run.over && !run.notices.length;
  document.querySelector("main").classList.toggle("rows", !run.structure && !content.only);
}

// Without a server, the controls that would ask it are turned off.
function connect(answering) {
  const usable = answering || holding();
  for (const id of ["surface", "quantity", "axis", "position"]) byId(id).disabled = !usable;
  byId("runs").disabled = !answering;
}

async function showPanel(name, {models, legend: entries}) {
  legend(name, entries);
  byId(name).querySelector(".plot").style.visibility = models ? "" : "hidden";
  if (!changed(name, models) || !models) return;
  for (const {data = {}} of Object.values(models)) {
    for (const column in data) data[column] = data[column].map((value) => value ?? NaN);
  }
  await draw(name, models);
}

// The density.

function decoded(text) {
  const bytes = atob(text), values = new Float32Array(bytes.length / 2);
  for (let i = 0; i < values.length; i++) {
    const half = bytes.charCodeAt(2 * i) | (bytes.charCodeAt(2 * i + 1) << 8);
    const exponent = (half >> 10) & 31, fraction = half & 1023;
    values[i] = (half >> 15 ? -1 : 1) * (exponent ? (1024 + fraction) * (1 << (exponent - 1)) : fraction) / 2 ** 24;
  }
  return values;
}

function nodeAt(grid, axis, position) {
  const node = Math.round((position - grid.origin[axis]) / grid.spacing[axis]);
  return Math.min(Math.max(node, 0), grid.shape[axis] - 1);
}

// The grid, and a function from a node (i, j) of the plane to its value.
async function cut(axis, position, spin, [u, v]) {
  if (!holding()) {
    const {grid, values} = await ask("plane", {run: run.id, axis: AXES[axis], position, spin: +spin});
    const plane = grid && decoded(values);
    return [grid, (i, j) => plane[i * grid.shape[v] + j]];
  }
  const grid = run.field, strides = [grid.shape[1] * grid.shape[2], grid.shape[2], 1];
  const start = nodeAt(grid, axis, position) * strides[axis];
  return [grid, (i, j) => held.volumes[+spin][start + i * strides[u] + j * strides[v]]];
}

let planesAsked = 0;

async function showPlane() {
  const field = run.field, ticket = ++planesAsked;
  byId("controls").hidden = !field;
  byId("density").querySelector(".plot").style.visibility = field ? "" : "hidden";
  if (!field) return legend("density", [["", "", live ? "No density has arrived yet." : "No density was stored."]]);
  const axis = view?.axis ?? field.richest[0];
  const position = view?.position ?? (axis === field.richest[0] ? field.richest[1] : middle(field, axis));
  const spin = field.spins === 2 && byId("quantity").value === "spin";
  const [u, v] = [0, 1, 2].filter((other) => other !== axis);
  const [grid, value] = await cut(axis, position, spin, [u, v]);
  if (!grid || ticket !== planesAsked) return;

  const node = nodeAt(grid, axis, position), at = grid.origin[axis] + node * grid.spacing[axis];
  byId("quantity").hidden = field.spins === 1;
  byId("axis").value = AXES[axis];
  Object.assign(byId("position"), {max: grid.shape[axis] - 1, value: node, grid});
  byId("where").textContent = `${at.toFixed(2)} Bohr`;
  legend("density", [...Object.entries(field.colours).sort().map(([symbol, colour]) =>
    colour === "#ffffff" ? ["○", "#222", symbol] : ["●", colour, symbol]), ["", "", "faint: off the plane"], ["", "", field.note && `· ${field.note}`]]);

  const [nu, nv] = [grid.shape[u], grid.shape[v]], pixels = new Float32Array(nu * nv);
  for (let j = 0; j < nv; j++) {
    for (let i = 0; i < nu; i++) pixels[j * nu + i] = spin ? value(i, j) : Math.max(value(i, j), 1e-8);
  }
  const edge = (a) => [grid.origin[a] - grid.spacing[a] / 2], length = (a) => [grid.shape[a] * grid.spacing[a]];
  const distance = field.atoms.map((atom) => Math.abs(atom[axis] - at)), size = field.atoms.length > 40 ? 7 : 10;
  await draw("density", {
    plane: {data: {
      image: [Bokeh.require("core/util/ndarray").ndarray(pixels, {dtype: "float32", shape: [nv, nu]})],
      x: edge(u), y: edge(v), dw: length(u), dh: length(v),
    }},
    atoms: {data: {
      x: field.atoms.map((atom) => atom[u]), y: field.atoms.map((atom) => atom[v]), distance,
      symbol: field.symbols, index: field.symbols.map((_, index) => index),
      colour: field.symbols.map((symbol) => field.colours[symbol]),
      size: distance.map((d) => (d < NEAR ? size : size / 2)), alpha: distance.map((d) => (d < NEAR ? 1 : 0.45)),
    }},
    axis: {axis_label: `${AXES[u]} (Bohr)`}, y_axis: {axis_label: `${AXES[v]} (Bohr)`},
    total_scale: {high: grid.top}, spin_scale: {low: -grid.spin_top, high: grid.spin_top},
    total: {visible: !spin}, total_bar: {visible: !spin}, spin: {visible: spin}, spin_bar: {visible: spin},
  });
}

function middle(field, axis) {
  return field.atoms.reduce((sum, atom) => sum + atom[axis], 0) / field.atoms.length;
}

function choose(plane) {
  view = plane;
  showPlane().catch(lost);
}

byId("quantity").onchange = () => choose(view);
byId("axis").onchange = () => choose({axis: AXES.indexOf(byId("axis").value)});
byId("position").oninput = () => {
  const axis = AXES.indexOf(byId("axis").value), {grid, value} = byId("position");
  choose({axis, position: grid.origin[axis] + value * grid.spacing[axis]});
};

// The server.

class Unreachable extends Error {}

async function ask(what, query) {
  try {
    const response = await fetch(`scf/${what}?${new URLSearchParams({...query, page: PAGE, held: held?.id ?? ""})}`, {signal: AbortSignal.timeout(30000)});
    if (response.ok) return await response.json();
  } catch {}
  throw new Unreachable();
}

function lost(error) {
  if (!(error instanceof Unreachable)) throw error;
  edition = "";
  delete drawn.field;
  delete drawn.surface;
  showUnderway();
  if (run) connect(false);
  if (run && !run.over) Object.assign(byId("status"), {textContent: "no connection: NOT FINAL", className: "doubt"});
  say((latest?.run?.over ? "The run has ended, and its server with it." :
       "The server does not answer: it has stopped, or the tunnel is closed. These numbers are the last that were seen, and not the result.") +
      " The page goes on when a server is back at this address.");
}

let awaitingEnd = false;

async function awaitEnd() {
  const asked = chosen;
  awaitingEnd = true;
  try {
    const frame = await ask("ending", {of: latest.run.id, run: chosen});
    if (asked === chosen && frame.edition > edition) await show(frame);
  } finally {
    awaitingEnd = false;
  }
}

// Returns the milliseconds that drawing took.
async function update() {
  const asked = chosen, frame = await ask("frame", {run: chosen, seen: edition}), start = performance.now();
  if (asked !== chosen) return 0;
  const built = Object.keys(panels).length;
  if (frame.runs) {
    await show(frame);
    await new Promise((painted) => requestAnimationFrame(() => setTimeout(painted)));
  }
  if (!frame.runs) showUnderway(frame.underway[run?.id]);
  const silence = frame.silences[run?.id] ?? 0;
  if (run) {
    const span = silence < 120 ? `${Math.round(silence)} s` : `${Math.round(silence / 60)} min`;
    byId("status").textContent = run.status + (silence > 15 ? `, last heard ${span} ago` : "");
  }
  return built === Object.keys(panels).length ? performance.now() - start : 0;
}

async function follow() {
  let spent = 0;
  try {
    if (!document.hidden) spent = await update().catch(lost) ?? 0;
    if (content.ends_with_run && edition && latest.run && !latest.run.over && !awaitingEnd) awaitEnd().catch(lost);
  } finally {
    setTimeout(follow, Math.min(Math.max(PAUSE, spent / DUTY), 4 * PAUSE));
  }
}

byId("runs").onchange = () => {
  [chosen, edition] = [byId("runs").value, ""];
  update().catch(lost);
};

Bokeh.set_log_level("warn");
if (content.view?.spin) byId("quantity").value = "spin";
if (content.only) {
  document.body.className = "single";
  byId(content.only).className = "only";
}
if (live) {
  if (content.links.length) byId("links").append(element("span", "Dask:", {className: "faint"}));
  byId("links").append(...content.links.map((page) => element("a", page, {href: page})));
  follow();
} else {
  show(content.frame);
}
