// Tells `--watch` when a job file, or a file that one imports, has changed. It compares what `stat` says, since change
// events miss a file that an editor replaces by a rename, and do not cross into a container's mount.
import { type Stats, statSync } from 'node:fs';
import { dirname } from 'node:path';
import { jobFiles } from '../../../node/index.ts';

function statOf(path: string): Stats | undefined {
  try {
    return statSync(path);
  } catch {
    return undefined;
  }
}

function versionOf(path: string): string {
  const stats = statOf(path);
  return stats ? `${stats.ino} ${stats.size} ${stats.mtimeMs}` : 'missing';
}

export class FileChanges {
  readonly #jobDirectory: string | undefined;
  /** By path, the version that the node was started on. */
  readonly #versions = new Map<string, string>();
  /** The same for the folders of those files, while the node is broken. */
  readonly #folderVersions = new Map<string, string>();
  #startedAt = 0;

  constructor(jobDirectory: string | undefined) {
    this.#jobDirectory = jobDirectory;
  }

  /** Call it just before the node starts: from here on, only later changes count. */
  reset(): void {
    this.#startedAt = Date.now();
    this.#folderVersions.clear();
    for (const file of [...this.#versions.keys(), ...this.#jobFiles()]) this.#versions.set(file, versionOf(file));
  }

  /** Adds files that the node has loaded. One that was saved since the start may have been loaded before that save. */
  add(files: string[]): void {
    for (const file of files.filter((each) => !this.#versions.has(each))) {
      const savedAt = statOf(file)?.mtimeMs ?? 0;
      const mayBeStale = savedAt > this.#startedAt && savedAt < Date.now();
      this.#versions.set(file, mayBeStale ? 'unknown' : versionOf(file));
    }
  }

  /** For a node that could not start, perhaps for want of a file: a new file beside a known one counts as a change. */
  addFolders(): void {
    for (const file of this.#versions.keys()) this.#folderVersions.set(dirname(file), versionOf(dirname(file)));
  }

  /** A path that has changed since `reset`, if any has. */
  find(): string | undefined {
    for (const [path, version] of [...this.#versions, ...this.#folderVersions]) {
      if (versionOf(path) !== version) return path;
    }
    return this.#jobFiles().find((file) => !this.#versions.has(file));
  }

  #jobFiles(): string[] {
    try {
      return this.#jobDirectory === undefined ? [] : jobFiles(this.#jobDirectory);
    } catch {
      // The directory is missing, which the node reports, or a build is replacing it.
      return [];
    }
  }
}
