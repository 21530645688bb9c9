// The journals that a run is judged by. Each process appends to its own file, unbuffered, so that kill -9 loses nothing.
import { closeSync, fstatSync, openSync, readdirSync, readSync, writeSync } from 'node:fs';
import { join } from 'node:path';

/**
 * @typedef {object} Entry One line of a journal.
 * @property {string} event
 * @property {string} job The job's number, or for `linked` and `unlinked` the node's name.
 * @property {number} at
 * @property {string} detail
 * @property {string} life The process that wrote it: its name and which start this is, as in `node-1.2`.
 */
/** @typedef {(event: string, job: string, detail?: string | number) => void} Note */

/**
 * Returns the function that appends to this process's journal.
 * @returns {Note}
 */
export function openJournal() {
  const path = process.env.CHAOS_JOURNAL;
  if (!path) throw new Error('CHAOS_JOURNAL is not set; start this through `npm run chaos`');
  const file = openSync(path, 'a');
  return (event, job, detail = '') => void writeSync(file, `${event}\t${job}\t${Date.now()}\t${detail}\n`);
}

/**
 * Notes that a job failed, and with it the children that it would have spawned.
 * @param {Note} note
 * @param {{ number: string, children?: string[] }} args
 * @param {{ code?: string | number, message: string }} error
 */
export function noteFailure(note, { number, children = [] }, { code, message }) {
  note('failed', number, code ?? message);
  for (const child of children) note('failed', child, 'with its parent');
}

/**
 * Returns a function that gives `hear` the lines written since its last call.
 * @param {string} directory
 * @param {(entry: Entry) => void} hear
 */
export function followJournals(directory, hear) {
  /** @type {Map<string, number>} */
  const offsets = new Map();
  return () => {
    for (const name of readdirSync(directory).filter((each) => each.endsWith('.journal'))) {
      const offset = offsets.get(name) ?? 0;
      const file = openSync(join(directory, name), 'r');
      const bytes = Buffer.alloc(fstatSync(file).size - offset);
      readSync(file, bytes, 0, bytes.length, offset);
      closeSync(file);
      const whole = bytes.lastIndexOf('\n') + 1;
      offsets.set(name, offset + whole);
      const life = name.slice(0, -'.journal'.length);
      for (const line of bytes.toString('utf8', 0, whole).split('\n').slice(0, -1)) {
        const [event, job, at, detail] = line.split('\t');
        hear({ event, job, at: Number(at), detail, life });
      }
    }
  };
}
