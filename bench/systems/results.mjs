/** Matches a peer's completion events to calls. The id is chosen first, as an event can beat the reply to `add`. */
export class Results {
  /** @type {Map<string, (result: unknown) => void>} */
  #waiting = new Map();

  /**
   * @param {string} id
   * @param {unknown} result
   */
  settle(id, result) {
    this.#waiting.get(id)?.(result);
    this.#waiting.delete(id);
  }

  /**
   * @param {string} id
   * @param {() => Promise<unknown>} add
   * @returns {Promise<unknown>}
   */
  call(id, add) {
    return new Promise((resolve, reject) => {
      this.#waiting.set(id, resolve);
      add().catch(reject);
    });
  }
}
