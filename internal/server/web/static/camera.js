// This module pans and zooms the map, by pointer and by keyboard.

import { byId } from "./dom.js";

const margin = 56;
const step = 60;

export class Camera {
  #centre = { x: 0, y: 0 };
  #size = { x: 1, y: 1 };
  #zoom = 1;
  // offset is how far the view has moved from the centre, in the layout's units.
  #offset = { x: 0, y: 0 };

  constructor(element, redraw) {
    Object.assign(this, { element, redraw, width: 0, height: 0 });
    new ResizeObserver(() => {
      ({ width: this.width, height: this.height } = element.getBoundingClientRect());
      redraw();
    }).observe(element);

    const keys = {
      "+": () => this.zoom(1.5), "=": () => this.zoom(1.5), "-": () => this.zoom(1 / 1.5), 0: () => this.fit(),
      ArrowLeft: () => this.pan(step, 0), ArrowRight: () => this.pan(-step, 0), ArrowUp: () => this.pan(0, step), ArrowDown: () => this.pan(0, -step),
    };
    element.addEventListener("keydown", (event) => {
      if (!keys[event.key] || event.ctrlKey || event.metaKey || event.altKey) return;
      event.preventDefault();
      keys[event.key]();
    });
    element.addEventListener("pointermove", (event) => event.buttons === 1 && this.pan(event.movementX, event.movementY));
    element.addEventListener("wheel", (event) => {
      event.preventDefault();
      const box = element.getBoundingClientRect();
      this.zoom(event.deltaY < 0 ? 1.15 : 1 / 1.15, event.clientX - box.x - box.width / 2, event.clientY - box.y - box.height / 2);
    }, { passive: false });
    byId("zoom-in").addEventListener("click", keys["+"]);
    byId("zoom-out").addEventListener("click", keys["-"]);
    byId("zoom-fit").addEventListener("click", keys[0]);
  }

  // cover sets the bounding box that the view shows when it is zoomed to fit.
  cover(places) {
    for (const axis of ["x", "y"]) {
      const values = places.map((place) => place[axis]);
      const [least, most] = [Math.min(...values), Math.max(...values)];
      this.#centre[axis] = (least + most) / 2;
      this.#size[axis] = Math.max(most - least, 1);
    }
  }

  // scale is the number of pixels for one unit of the layout, on each axis. One axis may be stretched by up
  // to 50% to fill the view.
  get #scale() {
    const x = Math.max(this.width - 2 * margin, margin) / this.#size.x;
    const y = Math.max(this.height - 2 * margin, margin) / this.#size.y;
    return { x: this.#zoom * Math.min(x, 1.5 * y), y: this.#zoom * Math.min(y, 1.5 * x) };
  }

  project(place) {
    return {
      x: this.width / 2 + (place.x - this.#centre.x - this.#offset.x) * this.#scale.x,
      y: this.height / 2 + (place.y - this.#centre.y - this.#offset.y) * this.#scale.y,
    };
  }

  pan(x, y) {
    this.#offset = { x: this.#offset.x - x / this.#scale.x, y: this.#offset.y - y / this.#scale.y };
    this.redraw();
  }

  // zoom multiplies the zoom by factor. The point that is x and y pixels from the view's centre stays where
  // it is.
  zoom(factor, x = 0, y = 0) {
    this.pan(-x, -y);
    this.#zoom = Math.min(Math.max(this.#zoom * factor, 0.5), 40);
    this.pan(x, y);
  }

  centreOn(place) {
    this.#offset = { x: place.x - this.#centre.x, y: place.y - this.#centre.y };
    this.redraw();
  }

  fit() {
    this.#zoom = 1;
    this.centreOn(this.#centre);
  }
}
