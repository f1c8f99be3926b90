// One canvas that shows one cut, with its window, zoom, scale bar and marks.

const ACCENT = "#58a6ff";

// From black to white, for all but a few of the known values.
export function windowOf(values) {
  const step = Math.ceil(values.length / 40000) | 1;
  const known = values.filter((value, at) => at % step === 0 && !Number.isNaN(value)).sort();
  if (!known.length) return null;
  const [low, high] = [0.005, 0.998].map((share) => known[Math.floor(share * known.length)]);
  return high > low ? [low, high] : [known[0], Math.max(known.at(-1), known[0] + 1e-6)];
}

export class Pane {
  cut = null; // {values, columns, rows}
  window = [0, 1];
  pixelMm = null; // [across, down]
  aspect = null; // a pixel's height over its width. With neither, the cut fills the canvas.
  caption = "";
  cross = null; // [column, row]
  box = null; // [[first column, stop], [first row, stop]]
  #grey = document.createElement("canvas");
  #painted = [];

  // Panes that share `view`, which is {zoom, x, y}, move together.
  constructor(canvas, view, listener) {
    Object.assign(this, { canvas, view, listener });
    new ResizeObserver(() => this.draw()).observe(canvas);
    canvas.addEventListener("wheel", (event) => this.#zoom(event), { passive: false });
    canvas.addEventListener("pointerdown", (event) => this.#drag(event));
    canvas.addEventListener("pointermove", (event) => this.#point(event));
    canvas.addEventListener("contextmenu", (event) => event.preventDefault());
  }

  // Where the cut lies on the canvas, and the size of its pixels there.
  get #layout() {
    const { clientWidth: width, clientHeight: height } = this.canvas;
    const { columns, rows } = this.cut;
    const [across, down] = this.pixelMm ?? [1, this.aspect ?? (height / rows) * (columns / width)];
    const scale = this.view.zoom * Math.min(width / (columns * across), height / (rows * down));
    const [dx, dy] = [scale * across, scale * down];
    const left = width / 2 - this.view.x * columns * dx;
    return { left, top: height / 2 - this.view.y * rows * dy, dx, dy, scale };
  }

  #placeOf(event) {
    const { left, top, dx, dy } = this.#layout;
    return [(event.offsetX - left) / dx, (event.offsetY - top) / dy];
  }

  #pixelOf(event) {
    const ends = [this.cut.columns - 1, this.cut.rows - 1];
    return this.#placeOf(event).map((at, axis) => Math.min(Math.max(Math.floor(at), 0), ends[axis]));
  }

  #zoom(event) {
    event.preventDefault();
    if (!this.cut) return;
    const before = this.#placeOf(event);
    this.view.zoom = Math.min(Math.max(this.view.zoom * Math.exp(-event.deltaY / 500), 1), 64);
    const after = this.#placeOf(event);
    this.view.x += (before[0] - after[0]) / this.cut.columns;
    this.view.y += (before[1] - after[1]) / this.cut.rows;
    if (this.view.zoom === 1) this.view.x = this.view.y = 0.5;
    this.listener.moved();
  }

  #point(event) {
    if (!this.cut) return;
    const [column, row] = this.#pixelOf(event);
    this.listener.pointed(this, column, row, this.cut.values[row * this.cut.columns + column]);
  }

  #drag(first) {
    if (!this.cut) return;
    const start = this.#pixelOf(first), ended = new AbortController(), { signal } = ended;
    const marks = first.shiftKey && this.listener.marked;
    let last = first, travel = 0;
    this.canvas.setPointerCapture(first.pointerId);
    const move = (event) => {
      const [right, down] = [event.clientX - last.clientX, event.clientY - last.clientY];
      travel += Math.hypot(right, down);
      last = event;
      if (!this.cut || travel < 4) return;
      if (first.button === 2) return this.listener.windowed(this, right / 300, down / 300);
      if (marks) {
        const end = this.#pixelOf(event);
        this.box = start.map((at, axis) => [Math.min(at, end[axis]), Math.max(at, end[axis]) + 1]);
        return this.draw();
      }
      const { dx, dy } = this.#layout;
      this.view.x -= right / dx / this.cut.columns;
      this.view.y -= down / dy / this.cut.rows;
      this.listener.moved();
    };
    this.canvas.addEventListener("pointermove", move, { signal });
    this.canvas.addEventListener("lostpointercapture", () => {
      ended.abort();
      if (marks) this.listener.marked(travel < 4 ? null : this.box);
      else if (travel < 4 && first.button === 0) this.listener.clicked?.(this, ...start);
    }, { signal });
  }

  #paint() {
    const { values, columns, rows } = this.cut, [black, white] = this.window;
    if ([values, black, white].every((one, at) => one === this.#painted[at])) return;
    this.#painted = [values, black, white];
    const image = new ImageData(columns, rows), bytes = image.data, gain = 255 / (white - black);
    for (let at = 0; at < values.length; ++at) {
      bytes[4 * at] = bytes[4 * at + 1] = bytes[4 * at + 2] = (values[at] - black) * gain;
      bytes[4 * at + 3] = Number.isNaN(values[at]) ? 0 : 255;
    }
    Object.assign(this.#grey, { width: columns, height: rows });
    this.#grey.getContext("2d").putImageData(image, 0, 0);
  }

  draw() {
    const { clientWidth: width, clientHeight: height } = this.canvas;
    if (!width) return;
    Object.assign(this.canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
    const pen = this.canvas.getContext("2d");
    pen.scale(devicePixelRatio, devicePixelRatio);
    Object.assign(pen, { font: "12px system-ui, sans-serif", fillStyle: "#dfe3ea" });
    if (this.cut) {
      this.#paint();
      const { left, top, dx, dy } = this.#layout, { columns, rows } = this.cut;
      // Enlarged pixels stay squares, so that nothing looks smoother than it is.
      pen.imageSmoothingEnabled = Math.min(dx, dy) * devicePixelRatio < 2;
      pen.imageSmoothingQuality = "high";
      pen.drawImage(this.#grey, left, top, columns * dx, rows * dy);
      pen.strokeStyle = ACCENT;
      if (this.cross) this.#drawCross(pen, left + (this.cross[0] + 0.5) * dx, top + (this.cross[1] + 0.5) * dy);
      if (this.box) {
        const [[x0, x1], [y0, y1]] = this.box;
        pen.strokeStyle = "#f0b849";
        pen.strokeRect(left + x0 * dx, top + y0 * dy, (x1 - x0) * dx, (y1 - y0) * dy);
      }
    }
    Object.assign(pen, { strokeStyle: "black", lineWidth: 3, lineJoin: "round" }); // legible on white
    if (this.cut && this.pixelMm) this.#drawScale(pen, this.#layout.scale, width, height);
    pen.strokeText(this.caption, 8, 21);
    pen.fillText(this.caption, 8, 21);
  }

  // Only ticks at the edges, which hide no detail.
  #drawCross(pen, x, y) {
    const { clientWidth: width, clientHeight: height } = this.canvas, tick = 9;
    pen.stroke(new Path2D(`M${x} 0v${tick}M${x} ${height}v${-tick}M0 ${y}h${tick}M${width} ${y}h${-tick}`));
  }

  #drawScale(pen, pixelsPerMm, width, height) {
    const mostMm = Math.min(width / 3, 120) / pixelsPerMm, decade = 10 ** Math.floor(Math.log10(mostMm));
    const mm = [5, 2, 1].map((digit) => digit * decade).find((length) => length <= mostMm);
    const length = mm < 1 ? `${+(1000 * mm).toPrecision(1)} µm` : `${mm} mm`;
    for (const style of ["stroke", "fill"]) {
      pen[`${style}Rect`](10, height - 12, mm * pixelsPerMm, 3);
      pen[`${style}Text`](length, 10, height - 18);
    }
  }
}
