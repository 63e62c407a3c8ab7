// Pan and zoom. Only the distances between buses scale, so symbols and text keep their size.
//
// A layout counts `along` a feeder and `across` its branches. The two have their own pitch in pixels,
// and are turned upright if that suits the window better.

const DRAG_PX = 5;
/** A pitch is ample at this many times the least at which values are shown. */
const AMPLE = 1.4;

export class Viewport {
  upright = false;
  /** Pixels per layout unit, and where the layout's origin is, as [x, y]. */
  pitch = [1, 1];
  origin = [0, 0];
  size = [0, 0];
  /** 0 shows the whole grid and 1 is the closest view. */
  depth = 0;
  #pointers = new Map();
  #travelPx = 0;

  /**
   * `spacing` has a `lying` and an `upright` style, in pixels: the `margin` (left, right, top, bottom), and as
   * [along, across] the `widest` pitch and the least at which `names` and `values` are shown.
   */
  constructor(node, extent, spacing, onChange) {
    Object.assign(this, { node, extent, spacing, onChange });
    new ResizeObserver(() => this.#resize()).observe(node.parentElement);
    node.addEventListener("wheel", (event) => this.#wheel(event), { passive: false });
    node.addEventListener("keydown", (event) => this.#key(event));
    node.addEventListener("pointerdown", (event) => this.#press(event));
    addEventListener("pointermove", (event) => this.#move(event));
    for (const end of ["pointerup", "pointercancel"]) {
      addEventListener(end, (event) => this.#pointers.delete(event.pointerId));
    }
  }

  /** Whether the latest press moved the view, and so is no click. */
  get dragged() {
    return this.#travelPx > DRAG_PX;
  }

  /** How much there is room for: "values", "names" or "shape". */
  get detail() {
    return this.detailAt(1);
  }

  /** The same for things that are this many rows apart. */
  detailAt(rows) {
    return ["values", "names"].find((level) => this.#hasRoom([this.#style[level][0], this.#style[level][1] / rows])) ?? "shape";
  }

  pixelsOf(place) {
    return this.#turned(place).map((units, axis) => Math.round(10 * units * this.pitch[axis]) / 10);
  }

  /** Whether the box between two points from `pixelsOf` is in view, or nearly. */
  shows(one, other) {
    const inView = (axis) =>
      Math.max(one[axis], other[axis]) + this.origin[axis] > -90 &&
      Math.min(one[axis], other[axis]) + this.origin[axis] < this.size[axis] + 90;
    return inView(0) && inView(1);
  }

  /** The room between a place and the diagram's left and right edge, with the grid as far in view as it can be. */
  edgeRoomPx(place) {
    const [left, right] = this.#style.margin;
    const [x, lengthPx] = [this.pixelsOf(place)[0], this.pixelsOf(this.extent)[0]];
    const overPx = lengthPx - this.#roomPx(0);
    const sparePx = overPx < 0 ? -overPx / 2 : Math.min(overPx, this.size[0] / 3);
    return { left: left + sparePx + x, right: right + sparePx + lengthPx - x };
  }

  fit() {
    this.#setDepth(0);
    this.#settle();
  }

  zoom(factor, around = this.size.map((px) => px / 2)) {
    const anchor = around.map((px, axis) => (px - this.origin[axis]) / this.pitch[axis]);
    const range = Math.max(...this.closest.map((px, axis) => Math.log(px / this.fitted[axis])), 1e-6);
    this.#setDepth(this.depth + Math.log(factor) / range);
    this.origin = around.map((px, axis) => px - anchor[axis] * this.pitch[axis]);
    this.#settle();
  }

  /** Centre a place, close enough to read its values. */
  goTo(place) {
    if (this.detail !== "values") {
      while (!this.#hasRoom(this.#style.values, AMPLE) && this.depth < 1) this.#setDepth(this.depth + 0.02);
    }
    this.origin = this.pixelsOf(place).map((px, axis) => this.size[axis] / 2 - px);
    this.#settle();
  }

  get #style() {
    return this.upright ? this.spacing.upright : this.spacing.lying;
  }

  #turned([along, across]) {
    return this.upright ? [across, along] : [along, across];
  }

  #hasRoom(leastPitch, factor = 1) {
    return this.#turned(leastPitch).every((px, axis) => this.pitch[axis] >= factor * px);
  }

  #roomPx(axis) {
    const { margin } = this.#style;
    return Math.max(this.size[axis] - margin[2 * axis] - margin[2 * axis + 1], 20);
  }

  /** Fits the whole grid upright or lying, and returns the pitch over the least at which values are shown. */
  #fitTo(upright) {
    this.upright = upright;
    const [extent, widest] = [this.#turned(this.extent), this.#turned(this.#style.widest)];
    this.closest = widest;
    this.fitted = widest.map((px, axis) => Math.min(px, this.#roomPx(axis) / extent[axis]));
    return Math.min(...this.#turned(this.#style.values).map((px, axis) => this.fitted[axis] / px), AMPLE);
  }

  #resize() {
    const { clientWidth, clientHeight } = this.node.parentElement;
    this.size = [clientWidth, clientHeight];
    const wasUpright = this.upright;
    this.#fitTo(this.#fitTo(true) > 1.1 * this.#fitTo(false));
    this.#setDepth(this.upright === wasUpright ? this.depth : 0);
    this.#settle();
  }

  #setDepth(depth) {
    const closer = this.fitted.some((px, axis) => px < this.closest[axis]);
    this.depth = closer ? Math.min(Math.max(depth, 0), 1) : 0;
    this.pitch = this.fitted.map((px, axis) => px * (this.closest[axis] / px) ** this.depth);
  }

  /** Keep the grid from being pushed out of sight: centred where it fits, else covering the middle. */
  #settle() {
    this.origin = this.pixelsOf(this.extent).map((lengthPx, axis) => {
      const [start, spare] = [this.#style.margin[2 * axis], this.#roomPx(axis) - lengthPx];
      if (spare > -1) return start + spare / 2;
      const slack = Math.min(-spare, this.size[axis] / 3);
      return Math.min(Math.max(this.origin[axis], start + spare - slack), start + slack);
    });
    this.onChange();
  }

  #pan(x, y) {
    this.origin = [this.origin[0] + x, this.origin[1] + y];
    this.#settle();
  }

  #pointOf(event) {
    const box = this.node.getBoundingClientRect();
    return [event.clientX - box.left, event.clientY - box.top];
  }

  #wheel(event) {
    if (this.depth === 0 && event.deltaY > 0 && !event.ctrlKey) return; // the page may scroll instead
    event.preventDefault();
    const perUnit = event.deltaMode ? 0.06 : event.ctrlKey ? 0.01 : 0.0025;
    this.zoom(Math.exp(-event.deltaY * perUnit), this.#pointOf(event));
  }

  #key(event) {
    const step = { ArrowLeft: [60, 0], ArrowRight: [-60, 0], ArrowUp: [0, 60], ArrowDown: [0, -60] }[event.key];
    const factor = { "+": 1.5, "=": 1.5, "-": 1 / 1.5, 0: 1e-9 }[event.key];
    if (event.ctrlKey || event.metaKey || event.altKey || !(step || factor)) return;
    event.preventDefault();
    if (step) this.#pan(...step);
    else this.zoom(factor);
  }

  #press(event) {
    if (event.button !== 0) return;
    if (!this.#pointers.size) this.#travelPx = 0;
    this.#pointers.set(event.pointerId, this.#pointOf(event));
  }

  #move(event) {
    const before = this.#pointers.get(event.pointerId);
    if (!before) return;
    const after = this.#pointOf(event);
    const other = [...this.#pointers].find(([id]) => id !== event.pointerId)?.[1];
    const apart = (one, two) => Math.hypot(one[0] - two[0], one[1] - two[1]);
    this.#pointers.set(event.pointerId, after);
    this.#travelPx += apart(before, after);
    if (other) this.zoom((apart(after, other) + 1) / (apart(before, other) + 1), other);
    else if (this.dragged) this.#pan(after[0] - before[0], after[1] - before[1]);
  }
}
