// Puts the cuts into the panes. Window, zoom and detail change here, with no work for the server.

import { connectControls, set, showControls } from "./controls.js";
import { Pane, windowOf } from "./pane.js";
import { $, act, cutOf, followState } from "./server.js";

const NAMES = ["axial, slice", "coronal, row", "sagittal, column"];
const LEAST_SLICES = 4; // for cuts across them
const KEEP_STALE_MS = 400; // a result that comes sooner replaces the last one without a flash of FBP

let state, grid, detail = 1, staleSince = 0, drawing = 0;
let at = null; // the slice, row and column in which the cuts meet
const windows = {}, chosenWindows = new Set(); // by layer, in the layer's own unit

const shownLayer = () => (state.kind === "scan" ? $("layer").value : "result");
const scale = () => (grid.water ? 1000 / grid.water : 1);
const zero = (layer) => (grid.water && layer === "result" ? -1000 : 0);
const inUnit = (value, layer) => +(value * scale() + zero(layer)).toPrecision(4);

const views = [0, 1, 2, 3].map(() => ({ zoom: 1, x: 0.5, y: 0.5 }));
const listener = {
  moved: () => allPanes.forEach((pane) => pane.draw()),
  pointed(pane, column, row, value) {
    const [slice, y, x] = placeIn(pane, column, row);
    const place = `${grid.shape[0] > 1 ? `slice ${slice}, ` : ""}row ${y}, column ${x}`;
    const shown = `${inUnit(value, pane.layer)} ${grid.water ? "HU" : grid.unit}`;
    $("value").textContent = `${place}: ${Number.isNaN(value) ? "not known" : shown}`;
  },
  clicked: (pane, column, row) => lookAt(placeIn(pane, column, row)),
  windowed({ layer }, right, down) {
    const [black, white] = windows[layer], width = (white - black) * Math.exp(right);
    const level = (black + white) / 2 + down * width;
    chooseWindow(layer, [level - width / 2, level + width / 2]);
  },
};
const marked = (box) => state.settings && set({ region: box ? box.map((ends) => ends.join(":")).join() : "" });
const [before, after] = ["before", "after"].map((id) =>
  [...$(id).querySelectorAll("canvas")].map((canvas, axis) =>
    Object.assign(new Pane(canvas, views[axis], axis ? listener : { ...listener, marked }), { axis })));
const projections = new Pane($("projections").querySelector("canvas"), views[3], {
  ...listener,
  clicked: null,
  pointed: (_, cell, __, value) => ($("value").textContent = `cell ${cell}: line integral ${value.toPrecision(4)}`),
});
const allPanes = [...before, ...after, projections];

function placeIn({ axis }, column, row) {
  const slice = grid.shape[0] - 1 - row;
  return [[at[0], row, column], [slice, at[1], column], [slice, column, at[2]]][axis];
}

function lookAt(place) {
  at = place;
  if (state.kind === "scan") act("look", { slice: at[0], uncertainty: shownLayer() === "uncertainty" });
  refresh();
}

function chooseWindow(layer, window) {
  if (!(window[1] > window[0])) return;
  windows[layer] = window;
  chosenWindows.add(layer);
  refresh();
}

// The result with its detail. Where it is not yet known, FBP stands in.
async function resultCut(axis) {
  const asked = ["result", "detail", "fbp"].map((name) => cutOf(state.layers, name, axis, at[axis]));
  const [smooth, added, first] = await Promise.all(asked);
  if (!smooth) return first && { ...first, isFirst: true };
  const values = smooth.values.slice();
  let isFirst = false;
  for (let pixel = 0; pixel < values.length; ++pixel) {
    if (added) values[pixel] += detail * (added.values[pixel] || 0);
    if (first && Number.isNaN(values[pixel]) && !Number.isNaN(first.values[pixel])) {
      values[pixel] = first.values[pixel];
      isFirst = true;
    }
  }
  return { ...smooth, values, isFirst };
}

function put(pane, layer, cut, remark = "") {
  const { axis } = pane, [slices] = grid.shape, top = slices - 1 - at[0];
  pane.cut = cut;
  pane.layer = layer;
  pane.window = windows[layer] ?? [0, 1];
  pane.pixelMm = [grid.pixel_mm, axis ? grid.slice_mm : grid.pixel_mm];
  pane.cross = slices >= LEAST_SLICES ? [[at[2], at[1]], [at[2], top], [at[1], top]][axis] : null;
  pane.box = axis ? null : grid.region;
  pane.caption = [slices > 1 && `${NAMES[axis]} ${at[axis]}`, remark].filter(Boolean).join(", ");
  pane.draw();
}

function fitWindow(layer, cut) {
  const fitting = cut && !chosenWindows.has(layer) && windowOf(cut.values);
  if (!fitting) return;
  const reach = Math.max(-fitting[0], fitting[1]);
  windows[layer] = { residual: [-reach, reach], uncertainty: [0, reach] }[layer] ?? fitting;
}

async function showProjections() {
  const shape = state.layers.projections?.shape;
  if (!shape) return;
  const hasRows = shape[0] >= LEAST_SLICES, axis = hasRows ? +$("projection-kind").value : 0;
  const followsSlice = axis === 0 && !grid.has_frames;
  Object.assign($("projection-kind"), { value: axis, disabled: !hasRows });
  Object.assign($("projection"), { max: shape[axis] - 1, hidden: followsSlice });
  const index = followsSlice ? at[0] : +$("projection").value;
  const cut = await cutOf(state.layers, "projections", axis, index);
  fitWindow("projections", cut);
  const caption = axis ? `view ${index}` : `${shape[0] > 1 ? `row ${index}, ` : ""}views run down`;
  const isPanel = axis === 1 && grid.has_frames;
  Object.assign(projections, { cut, caption, layer: "projections", window: windows.projections ?? [0, 1] });
  projections.aspect = isPanel ? 1 : null;
  projections.draw();
}

async function refresh() {
  if (!grid) return;
  const turn = ++drawing, layer = shownLayer(), axes = grid.shape[0] >= LEAST_SLICES ? [0, 1, 2] : [0];
  $("slice").max = grid.shape[0] - 1;
  $("slice").value = $("slice-number").value = at[0];
  const [firsts, lasts] = await Promise.all([
    Promise.all(axes.map((axis) => cutOf(state.layers, "fbp", axis, at[axis]))),
    Promise.all(axes.map((axis) => (layer === "result" ? resultCut(axis) : cutOf(state.layers, layer, axis, at[axis])))),
  ]);
  if (turn !== drawing) return;
  const isReady = lasts[0] && !lasts[0].isFirst;
  staleSince = isReady ? 0 : staleSince || performance.now();
  const waitMs = isReady || !state.busy ? 0 : staleSince + KEEP_STALE_MS - performance.now();
  const keepsLast = waitMs > 0 && after[0].cut && after[0].layer === layer;
  if (keepsLast) setTimeout(refresh, waitMs);
  if (isReady || !windows[layer]) fitWindow(layer, lasts[0]);
  for (const axis of axes) {
    if (firsts[0] || !state.busy) put(before[axis], "result", firsts[axis]);
    if (!keepsLast) put(after[axis], layer, lasts[axis], lasts[axis]?.isFirst ? "FBP so far" : "");
  }
  const residual = isReady && state.residual ? `, ${state.residual}` : "";
  $("caption").textContent = {
    result: state.settings ? state.settings.method + residual : state.watch?.shown ?? "Image",
    residual: state.choices?.takes.includes("detail") ? "FBP of what the result leaves in the data" : "FBP has none; choose another method",
    uncertainty: "bright where subsets of the views disagree",
  }[layer];
  ["black", "white"].forEach((id, end) => {
    if (document.activeElement !== $(id)) $(id).value = windows[layer] ? inUnit(windows[layer][end], layer) : "";
  });
  document.body.dataset.shows = isReady ? layer : firsts[0] ? "first" : "nothing";
  await showProjections();
}

function show(latest) {
  state = latest;
  const known = grid?.shape.join();
  grid = state.grid ?? grid;
  if (grid && grid.shape.join() !== known) {
    at = grid.shape.map((count) => Math.floor(count / 2));
    if (known && state.kind === "scan") lookAt(at);
  }
  if (!$("detail-slider").dataset.isEdited) detail = state.settings?.detail ?? 1;
  const marks = { [state.kind]: true, record: state.record, frames: grid?.has_frames, stack: grid?.shape[0] > 1 };
  marks.volume = grid?.shape[0] >= LEAST_SLICES;
  document.body.className = Object.keys(marks).filter((name) => marks[name]).join(" ");
  showControls(state);
  refresh();
}

connectControls((value) => {
  detail = value;
  refresh();
});
$("slice").oninput = () => lookAt([+$("slice").value, at[1], at[2]]);
$("layer").onchange = () => lookAt(at);
$("projection").oninput = showProjections;
$("projection").value = 0;
$("projection-kind").onchange = () => {
  $("projection").max = state.layers.projections.shape[+$("projection-kind").value] - 1;
  $("projection").value = $("projection").max / 2;
  showProjections();
};
$("black").oninput = $("white").oninput = () => {
  const layer = shownLayer();
  chooseWindow(layer, ["black", "white"].map((id) => ($(id).valueAsNumber - zero(layer)) / scale()));
};
$("auto-window").onclick = () => {
  chosenWindows.clear();
  refresh();
};
$("fit").onclick = () => {
  views.forEach((view) => Object.assign(view, { zoom: 1, x: 0.5, y: 0.5 }));
  listener.moved();
};
followState(show);
