"use strict";
const data = JSON.parse(document.getElementById("data").textContent);
const unpack = (text) => new Float32Array(Uint8Array.from(atob(text), (c) => c.charCodeAt(0)).buffer);
// Plotly reads tags in its labels, and names must stay text.
const label = (text) => text.replace(/&/g, "&amp;").replace(/</g, "&lt;").replace(/>/g, "&gt;");
const [value, error, trusted, arrived, stops, jumps] = ["value", "error", "trusted", "arrived", "stops", "jumps"].map((key) => unpack(data[key]));
const flow = data.flow.map(unpack);
const { axes, states, times, ranged } = data; // the first `ranged` states have a range; the others jump
const d = axes.length;
const config = { responsive: true, displaylogo: false, showSendToCloud: false };
// The toolbar takes the top 30 pixels, so a title goes below it.
const margin = { l: 60, r: 20, t: 62, b: 50 };
const heading = (text, size) => ({ text: label(text), font: { size }, yref: "paper", y: 1, yanchor: "bottom", pad: { b: 10 } });
const smallest = (axis) => axis.reduce((best, x, i) => (Math.abs(x) < Math.abs(axis[best]) ? i : best), 0);
const view = { time: data.isForward ? times.length - 1 : 0, index: axes.map(smallest), path: null };

function element(tag, parent, properties = {}) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

function flat(index, time = view.time) {
  return index.reduce((at, i, axis) => at * axes[axis].length + i, time);
}

// The present slice as rows, with `pick` deciding what each point shows.
function rows(pick) {
  const at = (i, j) => flat([i, j, ...view.index.slice(2)].slice(0, d));
  return (d > 1 ? axes[1] : [0]).map((_, j) => axes[0].map((_, i) => pick(at(i, j))));
}

const finite = (array) => (at) => (Number.isFinite(array[at]) && Number.isFinite(value[at]) ? array[at] : null);
const [field, obstacle] = [data.map, data.obstacle].map(unpack); // the same at every time
const maps = [
  ...(field.length || obstacle.length ? [{ title: "map", isBackdrop: true }] : []),
  { title: "value", array: value, colorscale: "Viridis" },
  ...data.controls.map((name, j) => ({ title: "control " + name, array: unpack(data.control[j]), colorscale: "RdBu", zmid: 0 })),
  ...(data.density ? [{ title: "stationary density", array: unpack(data.density), colorscale: "Viridis" }] : []),
  { title: "estimated error", array: error, colorscale: "Cividis", scaled: true },
].map((map) => ({ ...map, plot: element("div", document.getElementById("maps"), { className: "plot" }) }));

// The error's scale is set by the trusted states, less the worst few; the others are far larger.
function errorTop() {
  const among = (counts) => rows((at) => (counts(at) ? finite(error)(at) : null)).flat().filter((e) => e > 0).sort((a, b) => a - b);
  const errors = [among((at) => trusted[at]), among(() => true)].find((each) => each.length) ?? [1];
  return errors[Math.floor(0.98 * (errors.length - 1))];
}

function backdropTraces() {
  const sheet = { type: "heatmap", x: axes[0], y: axes[1], name: "" };
  const shaded = field.length ? { colorscale: [[0, "#fffbe0"], [1, "#c8803c"]], colorbar: { thickness: 14 } } : { colorscale: [[0, "#fff"], [1, "#fff"]], showscale: false };
  const line = (color) => ({ mode: "lines", line: { color, width: 2.5 }, hoverinfo: "skip" });
  return [
    { ...sheet, z: rows((at) => field[at % field.length] ?? 0), ...shaded },
    cover((at) => obstacle[at % obstacle.length], "#444"),
    cover((at) => arrived[at], "#2ca02c"),
    ...data.runs.map(({ series }) => ({ x: series[0], y: series[1], ...line("#1f77b4") })),
    ...(view.path ? [{ ...view.path, ...line("#d62728") }] : []),
  ];
}

function cover(test, colour) {
  return { type: "heatmap", x: axes[0], y: axes[1], z: rows((at) => (test(at) ? 1 : null)), colorscale: [[0, colour], [1, colour]], zmin: 0, zmax: 1, showscale: false, hoverinfo: "skip" };
}

function mapTraces({ array, colorscale, zmid, scaled, isBackdrop }) {
  if (isBackdrop) return backdropTraces();
  const z = rows(finite(array));
  if (ranged === 1) {
    const marked = (test, name, color) => rows((at) => (test(at) ? finite(array)(at) : null)).map((y) => ({ x: axes[0], y, mode: "lines", name, showlegend: false, line: { color, width: 4 } }));
    const lines = z.map((y, j) => ({ x: axes[0], y, mode: "lines", name: d > 1 ? label(`${states[1]} = ${axes[1][j]}`) : "" }));
    return [...lines, ...marked((at) => stops[at], "stop here", "#ff7f0e"), ...marked((at) => jumps[at], "jump from here", "#cc4dbf"), ...marked((at) => !trusted[at], "not trusted", "#ccc")];
  }
  const sheet = { type: "heatmap", x: axes[0], y: axes[1] };
  const traces = [
    { ...sheet, z, colorscale, zmid, ...(scaled && { zmin: 0, zmax: errorTop() }), name: "", colorbar: { thickness: 14, exponentformat: "e" } },
    cover((at) => !trusted[at], "rgba(255,255,255,0.55)"),
    cover((at) => !Number.isFinite(value[at]), "#444"),
    cover((at) => arrived[at], "#2ca02c"),
  ];
  if (stops.length) traces.push(cover((at) => stops[at], "rgba(255,127,14,0.5)"));
  if (jumps.length) traces.push(cover((at) => jumps[at], "rgba(204,77,191,0.5)"));
  if (data.isSet) {
    const contours = { start: 0, end: 0, size: 1, coloring: "none" };
    if (!scaled) traces.push(cover((at) => Math.abs(value[at]) <= error[at], "rgba(255,127,14,0.7)"));
    traces.push({ ...sheet, type: "contour", z: rows(finite(value)), contours, line: { color: "#000", width: 1.5 }, showscale: false, hoverinfo: "skip" });
  }
  if (view.path) traces.push({ ...view.path, mode: "lines", name: "path", line: { color: "#ff7f0e", width: 3 }, hoverinfo: "skip" });
  return traces;
}

function drawMaps() {
  const axis = (i) => ({ title: { text: label(states[i]) }, range: [axes[i][0], axes[i].at(-1)] });
  for (const map of maps) {
    const height = map.scaled ? { range: [0, 1.5 * errorTop()], exponentformat: "e" } : {};
    const layout = { title: heading(map.title, 16), xaxis: axis(0), yaxis: ranged > 1 ? axis(1) : height, margin, showlegend: ranged === 1 && d > 1, uirevision: 1 };
    Plotly.react(map.plot, mapTraces(map), layout, config);
  }
}

function hasWebGL() {
  return Boolean(document.createElement("canvas").getContext("webgl"));
}

function drawSurfaces() {
  const plot = document.getElementById("isosurfaces");
  document.getElementById("surfaces").hidden = false;
  if (!hasWebGL()) {
    plot.textContent = "This browser has no WebGL, which isosurfaces need.";
    return;
  }
  const thinned = (axis) => axis.map((_, i) => i).filter((i) => i % Math.ceil(axis.length / 32) === 0);
  const [x, y, z, found] = [[], [], [], []];
  for (const k of thinned(axes[2])) for (const j of thinned(axes[1])) for (const i of thinned(axes[0])) {
    x.push(axes[0][i]), y.push(axes[1][j]), z.push(axes[2][k]);
    found.push(value[flat([i, j, k, ...view.index.slice(3)])]);
  }
  const sorted = found.filter(Number.isFinite).sort((a, b) => a - b);
  const quantile = (share) => sorted[Math.floor(share * (sorted.length - 1))] ?? 0;
  const hidden = { show: false };
  const trace = {
    type: "isosurface", x, y, z, value: found.map((v) => (Number.isFinite(v) ? v : quantile(1))),
    isomin: quantile(0.03), isomax: quantile(0.4), surface: { count: 3 }, opacity: 0.4, colorscale: "Viridis",
    ...(data.isSet && { isomin: -1e-9, isomax: 0, surface: { count: 1 }, opacity: 1, showscale: false, colorscale: [[0, "#d62728"], [1, "#d62728"]] }),
    caps: { x: hidden, y: hidden, z: hidden },
  };
  const scene = Object.fromEntries(["xaxis", "yaxis", "zaxis"].map((key, i) => [key, { title: { text: label(states[i]) } }]));
  Plotly.react(plot, [trace], { scene: { ...scene, aspectmode: "cube" }, margin: { l: 0, r: 0, t: 0, b: 0 }, uirevision: 1 }, config);
}

// The closed loop's velocity, interpolated; null in the target, an obstacle or outside.
function velocity(x, t) {
  const time = times.length > 1 ? Math.min(Math.round(t / times[1]), times.length - 1) : 0;
  const position = x.map((part, i) => (part - axes[i][0]) / (axes[i][1] - axes[i][0]));
  if (position.some((p, i) => p < -0.01 || p > axes[i].length - 0.99)) return null;
  const cell = position.map((p, i) => Math.max(0, Math.min(Math.floor(p), axes[i].length - 2)));
  const total = [0, 0];
  let weights = 0;
  for (const corner of [[0, 0], [0, 1], [1, 0], [1, 1]]) {
    const at = flat([cell[0] + corner[0], cell[1] + corner[1]], time);
    const weight = corner.reduce((w, far, i) => w * (1 - Math.abs(position[i] - cell[i] - far)), 1);
    if (!Number.isFinite(flow[0][at])) continue;
    weights += weight;
    flow.forEach((part, i) => (total[i] += weight * part[at]));
  }
  return weights > 0.05 ? total.map((part) => part / weights) : null;
}

function followFrom(start) {
  const cells = axes.map((axis) => axis[1] - axis[0]);
  const end = times.length > 1 ? times.at(-1) : Infinity;
  const path = { x: [start[0]], y: [start[1]] };
  const wrapped = (x) => x.map((part, i) => {
    const [lo, period] = [axes[i][0], axes[i].at(-1) - axes[i][0]];
    return data.periodic[i] ? lo + ((((part - lo) % period) + period) % period) : part;
  });
  let [x, t, fastest] = [start, times[view.time], 0];
  for (let step = 0; step < 20000 && t < end; step++) {
    const first = velocity(x, t);
    const rate = first ? Math.max(...first.map((part, i) => Math.abs(part) / cells[i])) : 0;
    const atPoint = data.points.some((point) => point.every((part, i) => Math.abs(part - x[i]) < cells[i]));
    fastest = Math.max(fastest, rate);
    if (rate <= 1e-4 * fastest || atPoint) break;
    const dt = Math.min(0.25 / Math.max(rate, 0.05 * fastest), end - t);
    const middle = velocity(wrapped(x.map((part, i) => part + (dt / 2) * first[i])), t) ?? first;
    const moved = x.map((part, i) => part + dt * middle[i]);
    [x, t] = [wrapped(moved), t + dt];
    if (x.some((part, i) => Math.abs(part - moved[i]) > cells[i])) path.x.push(null), path.y.push(null);
    path.x.push(x[0]), path.y.push(x[1]);
  }
  const shown = (point) => "(" + point.map((part) => part.toPrecision(3)).join(", ") + ")";
  document.getElementById("path").textContent = `The path from ${shown(start)} ends near ${shown(x)}. It follows the closed loop's flow on this picture's grid, without noise.`;
  view.path = path;
  drawMaps();
}

function addSlider(name, points, start, choose) {
  const holder = element("label", document.getElementById("sliders"), { textContent: name });
  const input = element("input", holder, { type: "range", min: 0, max: points.length - 1, value: start });
  const output = element("output", holder, { textContent: +points[start].toPrecision(4) });
  input.addEventListener("input", () => {
    choose(+input.value);
    output.textContent = +points[input.value].toPrecision(4);
    drawMaps();
  });
  if (ranged > 2 && name !== states[2]) input.addEventListener("change", drawSurfaces);
}

function drawRuns() {
  const holder = document.getElementById("runs");
  const names = [...states, ...data.controls];
  if (!data.runs.length) holder.textContent = data.isForward ? "A forward set has no closed loop." : "Trajectories need the problem's functions: load the solution with problem=.";
  for (const run of data.runs) {
    const traces = run.series.map((series, k) => {
      const period = data.periodic[k] ? axes[k].at(-1) - axes[k][0] : Infinity;
      const y = series.map((part, n) => (Math.abs(part - series[n - 1]) > period / 2 ? null : part));
      return { x: run.time, y, mode: "lines", name: label(names[k]), line: { dash: k < d ? "solid" : "dot" } };
    });
    const layout = { title: heading(run.label, 13), xaxis: { title: { text: "time" } }, margin };
    Plotly.newPlot(element("div", holder, { className: "plot" }), traces, layout, config).then(Plotly.Plots.resize);
  }
}

for (let i = 2; i < d; i++) addSlider(states[i], axes[i], view.index[i], (k) => (view.index[i] = k));
if (times.length > 1) addSlider("time", times, view.time, (k) => (view.time = k));
if (data.isSet) {
  document.querySelector(".note").append(" The black line is the set's boundary; in the orange band, the error leaves it open who wins.");
  document.querySelector("#surfaces h2").textContent = "The set's boundary";
}
if (stops.length) document.querySelector(".note").append(" Orange marks where it is best to stop.");
if (jumps.length) document.querySelector(".note").append(" Purple marks where the state jumps at once.");
drawMaps();
if (flow.length) {
  document.getElementById("path").textContent = "Click a map to draw the closed-loop path from there.";
  for (const map of maps) map.plot.on("plotly_click", ({ points }) => followFrom([points[0].x, points[0].y]));
}
if (ranged > 2) drawSurfaces();
drawRuns();
