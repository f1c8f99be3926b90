// The settings, messages and job. Text from files only ever goes into textContent and value.

import { $, act } from "./server.js";

let state;

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

// Rebuilt only when its data change, or a click could land on a button that has gone.
function fill(list, data, build) {
  if (list.dataset.shown === (list.dataset.shown = JSON.stringify(data))) return;
  list.replaceChildren(...data.map(build));
}

function show(input, value) {
  if (input.type === "checkbox") input.checked = value;
  else if (!input.dataset.isEdited) input.value = value ?? "";
}

export async function set(changes) {
  if (!(await act("set", changes))) showControls(state);
}

export function connectControls(onDetail) {
  for (const input of document.querySelectorAll("aside input:not([type=checkbox])")) {
    input.addEventListener("input", () => (input.dataset.isEdited = "yes"));
    for (const end of ["change", "blur"]) input.addEventListener(end, () => delete input.dataset.isEdited);
  }
  for (const input of document.querySelectorAll("[data-option], #output")) {
    input.addEventListener("change", () =>
      set({ [input.id]: input.type === "checkbox" ? input.checked : input.value.trim() }));
  }
  for (const button of document.querySelectorAll("[data-auto]")) {
    button.onclick = () => set({ [button.dataset.auto]: "auto" });
  }
  for (const button of document.querySelectorAll("[data-nudge]")) {
    const input = $(button.dataset.nudge);
    button.onclick = () => {
      const now = [input.value, input.placeholder].map(parseFloat).find(Number.isFinite) ?? 0;
      set({ [input.id]: (input.value = +(now + +button.dataset.by).toFixed(2)) });
    };
  }
  $("strength-slider").oninput = (event) => set({ strength: +(2 ** event.target.value).toPrecision(2) });
  $("detail-slider").oninput = (event) => onDetail(($("detail").value = +event.target.value));
  $("detail-slider").onchange = (event) => set({ detail: +event.target.value });
  $("repairs").onchange = () =>
    set({ no_repair: false, skip: [...$("repairs").querySelectorAll(":not(:checked)[name]")].map((box) => box.name).join() });
  $("save").onclick = async () => {
    $("save").disabled = true;
    if (await act("save", { name: $("scanner-file").value || state.scanner_file })) $("scanner-file").value = "";
    $("save").disabled = false;
  };
  $("reset").onclick = () => act("reset");
  $("run").onclick = () => act(state.job?.is_running ? "stop" : "run");
  $("copy").onclick = () => navigator.clipboard.writeText(state.command);
}

function showSettings({ settings, choices, grid, job }) {
  fill($("method"), choices.method, (name) => new Option(name));
  fill($("repairs"), choices.skip, (name) =>
    element("label", {}, element("input", { type: "checkbox", name }), ` ${name}`));
  for (const input of document.querySelectorAll("[data-option]")) show(input, settings[input.id]);
  for (const box of $("repairs").querySelectorAll("input")) box.checked = !state.skipped.includes(box.name);
  for (const name of ["strength", "detail"]) {
    $(name).disabled = $(`${name}-slider`).disabled = !choices.takes.includes(name);
  }
  show($("strength-slider"), Math.log2(settings.strength) || 0);
  show($("detail-slider"), settings.detail ?? 1);
  if (grid) {
    $("center").placeholder = +grid.axis_cell.toFixed(2);
    $("roll").placeholder = +grid.roll_deg.toFixed(2);
  }
  show($("output"), state.output);
  $("scanner-file").placeholder = state.scanner_file;
  $("command").textContent = state.command + (state.needs_saving ? "  # save the scanner first" : "");
  $("run").textContent = job?.is_running ? "Stop" : "Run";
  Object.assign($("progress"), { hidden: !job?.is_running, value: job?.share ?? 0 });
  $("job").textContent = job?.text ?? "";
}

function showWatch({ scans, shown, arriving, picture }) {
  fill($("scans"), scans.map((scan) => ({ ...scan, shown })).reverse(), ({ name, error }, place) => {
    if (error) return element("li", { className: "warning" }, `${name}: ${error}`);
    const onclick = () => act("show", { name: place ? name : "" }); // the newest follows on
    return element("li", {}, element("button", { onclick, ariaCurrent: name === shown }, name));
  });
  const views = arriving && `${arriving.frames}${arriving.expected ? ` of ${arriving.expected}` : ""} views`;
  $("arriving").textContent = arriving ? `Arriving: ${arriving.name}, ${views}` : "Waiting for the next scan";
  const source = `preview.png?${picture}`;
  if (picture && !$("preview").src.endsWith(source)) Object.assign($("preview"), { src: source, hidden: false });
}

export function showControls(latest) {
  state = latest;
  document.title = `${($("name").textContent = state.name)} - ihqsp`;
  $("record").textContent = state.record ?? "";
  const { busy } = state;
  $("status").textContent = busy ? `${busy.step}… ${busy.share ? `${Math.round(100 * busy.share)}%` : ""}` : "";
  const messages = [...(state.error ? [{ text: state.error, is_warning: true }] : []), ...state.messages];
  fill($("messages"), messages.sort((a, b) => b.is_warning - a.is_warning), ({ text, is_warning, advice }) => {
    const buttons = (advice ?? []).map(({ caption, changes }) =>
      element("button", { onclick: () => set(changes) }, caption));
    return element("li", { className: is_warning ? "warning" : "" }, element("div", {}, text), ...buttons);
  });
  if (state.settings) showSettings(state);
  if (state.watch) showWatch(state.watch);
}
