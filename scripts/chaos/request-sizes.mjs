/** Follows the commands that a client sends to Redis, each an array of strings in RESP, to tell how large they are. */
export class RequestSizes {
  /** The part of a header line, such as `*3` or `$5`, that has come so far. */
  #line = '';
  /** What is left of the string that is being sent. */
  #toSkip = 0;
  #size = 0;

  /**
   * Returns the size of the largest command that has a part in this chunk, as far as its headers have told it.
   * @param {Buffer} chunk
   */
  read(chunk) {
    let largest = this.#toSkip > 0 ? this.#size : 0;
    let at = this.#toSkip;
    while (at < chunk.length) {
      const end = chunk.indexOf('\n', at);
      this.#line += chunk.toString('latin1', at, end < 0 ? chunk.length : end);
      if (end < 0) break;
      const length = this.#line.startsWith('$') ? Number(this.#line.slice(1)) + '\r\n'.length : 0;
      this.#size = length > 0 ? this.#size + length : 0;
      this.#line = '';
      largest = Math.max(largest, this.#size);
      at = end + 1 + length;
    }
    this.#toSkip = Math.max(at - chunk.length, 0);
    return largest;
  }
}
