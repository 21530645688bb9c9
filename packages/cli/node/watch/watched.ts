// The side of `--watch` that runs jobs: it tells the watcher which files it has loaded. Under `--processes`, the
// supervisor passes on what its children tell it.
import { existsSync } from 'node:fs';
import { resolve } from 'node:path';
import { importedFiles } from '../../../node/index.ts';
import { sendToParent } from '../messages.ts';
import type { NodeFlags } from '../run-options.ts';

/** Files are reported again and again, since a job may import one at any time. */
const REPORT_INTERVAL = 250;

/** Does `work`, and under `--watch` reports files meanwhile, and a last time when it has ended or failed. */
export async function reportingFiles(flags: NodeFlags, work: () => Promise<void>): Promise<void> {
  if (!flags.watched) return work();
  const preloaded = (flags.import ?? []).map((specifier) => resolve(specifier)).filter((path) => existsSync(path));
  const reported = new Set<string>();
  const report = async (): Promise<void> => {
    const files = [...preloaded, ...importedFiles()].filter((file) => !reported.has(file));
    for (const file of files) reported.add(file);
    if (files.length > 0) await sendToParent({ jr: 'loaded', files });
  };
  const timer = setInterval(report, REPORT_INTERVAL);
  try {
    await work();
  } finally {
    clearInterval(timer);
    await report();
  }
}
