/** Matches a peer's completion events to calls. The id is chosen first, as an event can beat the reply to `add`. */
export class Results {
  #waiting = new Map();

  settle(id, result) {
    this.#waiting.get(id)?.(result);
    this.#waiting.delete(id);
  }

  call(id, add) {
    return new Promise((resolve, reject) => {
      this.#waiting.set(id, resolve);
      add().catch(reject);
    });
  }
}
