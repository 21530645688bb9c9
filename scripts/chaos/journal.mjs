// The evidence. Each process appends lines to a file of its own, unbuffered, so that kill -9 loses none of them.
import { closeSync, fstatSync, openSync, readdirSync, readSync, writeSync } from 'node:fs';
import { join } from 'node:path';

/** Returns `note(event, job, detail)`, for the process that the run started with CHAOS_JOURNAL. */
export function openJournal() {
  const file = openSync(process.env.CHAOS_JOURNAL, 'a');
  return (event, job, detail = '') => void writeSync(file, `${event}\t${job}\t${Date.now()}\t${detail}\n`);
}

/** A parent that fails takes its children with it. */
export function noteFailure(note, { number, children = [] }, { code, message }) {
  note('failed', number, code ?? message);
  for (const child of children) note('failed', child, 'with its parent');
}

/** Returns a function that gives `hear` the lines written since its last call. */
export function followJournals(directory, hear) {
  const offsets = new Map();
  return () => {
    for (const name of readdirSync(directory).filter((each) => each.endsWith('.journal'))) {
      const offset = offsets.get(name) ?? 0;
      const file = openSync(join(directory, name), 'r');
      const bytes = Buffer.alloc(fstatSync(file).size - offset);
      readSync(file, bytes, { position: offset });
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
