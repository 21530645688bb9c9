// New jobs, in the columns that `lua/jobs/batches.lua` reads. All that can be worked out from a job's spec is worked
// out here, so that Lua stores most jobs without decoding them.
import { encodeSpec, type FlowLinks, type JobSpec, type NewJob } from '../../../core/index.ts';
import type { Batch } from '../../contract.ts';
import { Dictionary } from './dictionary.ts';
import { type Place, placeOf, statedBytes } from './lane-text.ts';
import type { Uploads } from '../uploads.ts';

/** A key that can stand in a lane entry. Those that `buildJob` makes always can. */
const PLAIN_KEY = /^[\w-]+$/;

/** Whether the job has a field that only `Add.job` acts on. Lua stores any other as text, without decoding it. */
function needsAddJob({ flow, parent, period, cron, expiresIn, debounce, declared, key }: JobSpec): boolean {
  if ((flow ?? parent ?? period ?? cron ?? expiresIn ?? debounce ?? declared) !== undefined) return true;
  return key !== undefined && !PLAIN_KEY.test(key);
}

function optionsOf({ spec, args }: NewJob, specText: string): object | undefined {
  const { ownId, key, keyUntilEnd, delay, runAt, tags } = spec;
  const bytes = statedBytes(specText.length + args.length);
  if ((ownId ?? key ?? delay ?? runAt ?? tags ?? bytes) === undefined) return undefined;
  return { ownId, key, keyUntilEnd, delay, runAt, tags, bytes };
}

export function encodeLinks({ needs, feeds, gates, dependents }: FlowLinks): object {
  return {
    needs: needs.map((id) => `${id}\n`).join(''),
    feeds: feeds.map(([id, gate]) => `${gate} ${id}\n`).join(''),
    gates: gates.map((gate) => gate.join(' ')),
    dependents,
  };
}

/** With `refused`, storage gives that as the receipt, unless it has stored the batch before. */
export type RefusableBatch = Batch & { refused?: string };

function encodeBatch(batch: RefusableBatch, texts: string[], places: Dictionary<Place>, uploads: Uploads): object {
  const { jobs, flow, token, refused } = batch;
  const at = texts.length;
  const placeColumn: number[] = [];
  let optionColumn: Array<object | 0> | undefined;
  for (const job of jobs) {
    const { spec, args } = job;
    const specText = encodeSpec(spec);
    const reference = uploads.refer(job);
    const options = optionsOf(job, specText);
    if (options) {
      optionColumn ??= jobs.map(() => 0);
      optionColumn[placeColumn.length] = options;
    }
    placeColumn.push(reference !== undefined || needsAddJob(spec) ? 0 : places.indexOf(placeOf(spec)));
    texts.push(`${specText}\t${reference ?? args}`);
  }
  const links = flow ? jobs.map((job) => encodeLinks(job.links!)) : undefined;
  return { at, ids: jobs.map(({ id }) => id), places: placeColumn, options: optionColumn, flow, token, links, refused };
}

/** Returns fields of the request, and appends each job's text to `texts`. */
export function encodeBatches(batches: Batch[], texts: string[], uploads: Uploads): object {
  const places = new Dictionary<Place>();
  const encoded = batches.map((batch) => encodeBatch(batch, texts, places, uploads));
  const lanes = new Dictionary<string>();
  const names = new Dictionary<string>();
  const pairs: number[] = [];
  for (const [lane, quotedName] of places.values) pairs.push(lanes.indexOf(lane), names.indexOf(quotedName));
  return { batches: encoded, places: pairs, lanes: lanes.values, names: names.values };
}
