import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { resolve } from 'node:path';
import { describeFileError } from '../json-input.ts';
import { CliError } from '../program.ts';

function contentOf(path: string): string | undefined {
  try {
    return readFileSync(path, 'utf8').trim();
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === 'ENOENT') return undefined;
    throw error;
  }
}

function isRunning(pid: number): boolean {
  try {
    return process.kill(pid, 0);
  } catch (error) {
    return (error as NodeJS.ErrnoException).code === 'EPERM';
  }
}

function writePidFile(path: string): void {
  const content = contentOf(path);
  if (content && !/^[1-9]\d{0,9}$/.test(content)) throw new Error('it holds something other than a process id');
  // In a container, a restarted process has the id of the one that left the file.
  if (content && Number(content) !== process.pid && isRunning(Number(content))) {
    throw new Error(`process ${content} has it and is running; stop that, or remove the file if it is not a node`);
  }
  writeFileSync(path, `${process.pid}\n`, { flag: content === undefined ? 'wx' : 'w' });
}

/** Keeps this process's id in the file until it ends. It replaces a file that a dead process left. */
export function holdPidFile(file: string): void {
  // Absolute, because a job may change the working directory before the file is removed.
  const path = resolve(file);
  try {
    writePidFile(path);
  } catch (error) {
    throw new CliError(`cannot write the pid file ${file}: ${describeFileError(error)}`);
  }
  process.on('exit', () => {
    try {
      if (contentOf(path) === String(process.pid)) rmSync(path);
    } catch {
      // A file that is left behind does no harm: the next start replaces it.
    }
  });
}
