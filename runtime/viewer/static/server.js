// All that the page asks of the server. Addresses are relative, so they hold the token.

export const $ = (id) => document.getElementById(id);

let hiding;
export function complain(text) {
  Object.assign($("problem"), { textContent: text, hidden: false });
  clearTimeout(hiding);
  hiding = setTimeout(() => ($("problem").hidden = true), 6000);
}

// Actions keep their order. Each resolves to whether it was taken.
let lastAction = Promise.resolve();
export function act(action, given = {}) {
  return (lastAction = lastAction.then(async () => {
    const answer = await fetch(`act/${action}`, { method: "POST", body: JSON.stringify(given) });
    if (!answer.ok) complain((await answer.json()).error);
    return answer.ok;
  }).catch(() => false));
}

export async function followState(show) {
  for (let tag = ""; ;) {
    let answer, state;
    try {
      answer = await fetch(`state?after=${tag}`);
      state = await answer.json();
    } catch {
      state = { error: "The viewer has stopped, or the connection is lost." };
    }
    if (!state.kind) {
      complain(state.error);
      await new Promise((resolve) => setTimeout(resolve, 2000));
    } else if (tag !== (tag = answer.headers.get("X-Tag"))) {
      show(state);
    }
  }
}

const MOST_KEPT = 24, kept = new Map();

// Resolves to null if the layer lacks that cut.
export function cutOf(layers, name, axis, index) {
  if (!(index < layers[name]?.shape[axis])) return null;
  const key = [name, axis, index, layers[name].stamp].join();
  const cut = kept.get(key) ?? fetch(`cut/${name}/${axis}/${index}`).then(async (answer) => {
    if (answer.status !== 200) return null;
    const values = new Float32Array(await answer.arrayBuffer()), columns = +answer.headers.get("X-Columns");
    return { values, columns, rows: values.length / columns };
  }).catch(() => null);
  kept.delete(key);
  kept.set(key, cut);
  if (kept.size > MOST_KEPT) kept.delete(kept.keys().next().value);
  return cut;
}
