/** `Date.now()`, except that it runs on when the system's clock is set back. */
export class SteadyClock {
  /** How far it was ahead of `Date.now()` at the last reading. */
  offset = 0;
  #lastWall = 0;
  #lastMonotonic = 0;

  now(): number {
    const wall = Date.now();
    if (wall !== this.#lastWall) {
      const monotonic = performance.now();
      if (wall < this.#lastWall) {
        this.offset += this.#lastWall - wall + Math.floor(monotonic - this.#lastMonotonic);
      }
      this.#lastWall = wall;
      this.#lastMonotonic = monotonic;
    }
    return wall + this.offset;
  }
}
