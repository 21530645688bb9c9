// An exchange as `express.lua` reads it. That script costs a third of `exchange.lua`, since all that a node can work
// out for itself is worked out here: which jobs are plain, that it may run them, and what their notices say.
import { type Abilities, answersTo, encodeSpec, type JobSpec } from '../../core/index.ts';
import type { Batch, NodeRequest, Notice, Reply, Report, Request } from '../contract.ts';
import { parseClaimed } from './records.ts';
import { isCompletion, rangesOf } from './request.ts';

/** Lua's `unpack` fails at 8,000 items, and a job or a report takes two. */
const MAX_ITEMS = 2000;

export type ExpressResult = [
  now: number,
  lastStamp: number,
  wakeAt: number | null,
  entries?: string,
  bundles?: string[],
];

interface Mailbox {
  acks: number[];
  notices: Notice[];
}

export interface Express {
  /** What follows the sender, the sequence numbers and the format. */
  args: string[];
  reply(result: ExpressResult, sender: string): Reply;
}

/** As `Records.isPlain` has it. */
function isPlain({ delay, runAt, period, expiresIn, key, flow, ownId, tags, parent, keep }: JobSpec): boolean {
  return (delay ?? runAt ?? period ?? expiresIn ?? key ?? flow ?? ownId ?? tags ?? parent ?? keep) === undefined;
}

function mayStart(spec: JobSpec, abilities: Abilities): boolean {
  if (!isPlain(spec) || spec.group !== undefined || abilities.limitsOf(spec.name)) return false;
  return (spec.node === undefined || answersTo(abilities.profile, spec.node)) && abilities.mayRun(spec);
}

/** Each `add…` function appends a section, and returns false if the exchange is not one for this script. */
function addTokens(args: string[], batches: Batch[]): boolean {
  const length = args.push('');
  for (const { token } of batches) {
    if (!token) continue;
    let at = length;
    while (at < args.length && args[at] !== token.sender) at += 3;
    if (at === args.length) args.push(token.sender, String(token.number), String(token.number));
    else if (token.number > Number(args[at + 2])) args[at + 2] = String(token.number);
    else return false;
  }
  return close(args, length);
}

function addCompletions(args: string[], reports: Report[], linked: string[], mail: Map<string, Mailbox>): boolean {
  const ids: string[] = [];
  for (const report of reports) {
    if (!isCompletion(report)) return false;
    const { id, job, ending } = report;
    if (!job || job.status || job.spec.watchers) return false;
    ids.push(id);
    const { replyTo: to, ticket = id, wantsArgs } = job.spec;
    if (to === undefined) continue;
    if (!linked.includes(to)) return false;
    const notice: Notice = { stamp: 0, to, ticket, id, state: 'completed', value: ending.result };
    if (wantsArgs) notice.args = ending.args ?? job.args;
    mailboxOf(mail, to).notices.push(notice);
  }
  return args.push(JSON.stringify(ids)) > 0;
}

function addJobs(args: string[], batches: Batch[], abilities: Abilities): boolean {
  const length = args.push('');
  let previous: JobSpec | undefined;
  let run = 0;
  for (const { jobs } of batches) {
    for (const { id, spec, args: payload } of jobs) {
      if (spec !== previous) {
        // They start in this order, and a better priority must go first.
        if (spec.priority < (previous?.priority ?? -Infinity) || !mayStart(spec, abilities)) return false;
        previous = spec;
        if (run > 0) close(args, run);
        run = args.push(spec.queue, spec.name, encodeSpec(spec), '');
      }
      args.push(id, payload);
    }
  }
  if (run > 0) close(args, run);
  return close(args, length);
}

function addMail(args: string[], mail: Map<string, Mailbox>): void {
  for (const [to, { acks, notices }] of mail) {
    const ranges = rangesOf(acks);
    args.push(to, String(ranges.length), ...ranges, String(notices.length));
    for (const notice of notices) args.push(JSON.stringify({ ...notice, stamp: undefined }));
  }
}

/** Fills in the length of the section that starts at `start`. */
function close(args: string[], start: number): true {
  args[start - 1] = String(args.length - start);
  return true;
}

function mailboxOf(mail: Map<string, Mailbox>, to: string): Mailbox {
  let mailbox = mail.get(to);
  if (!mailbox) mail.set(to, (mailbox = { acks: [], notices: [] }));
  return mailbox;
}

function isRoutine({ join, holding, patrol, tallies, leave }: NodeRequest): boolean {
  return !(join || holding || patrol || tallies || leave);
}

/**
 * `lane` is the one that all waiting jobs were last in, or `''` if none waited. Undefined unless all that the node has to
 * say is completions, acks, and new plain jobs that it can start at once.
 */
export function expressOf(request: Request, abilities: Abilities, lane: string): Express | undefined {
  const { node, batches = [], commands, acks = [], retention, linked = [] } = request;
  if (!node || !isRoutine(node) || commands?.length) return undefined;
  const { reports = [] } = node;
  const started = batches.reduce((sum, { jobs }) => sum + jobs.length, 0);
  const items = acks.reduce((sum, { stamps }) => sum + stamps.length, started + reports.length);
  const claims = lane === '' ? 0 : node.slots;
  // With no item, its first write would be one that a full Redis refuses.
  if (items === 0 || Math.max(items, claims) > MAX_ITEMS || started > (lane === '' ? node.slots : 0)) return undefined;
  if (reports.length > 0 && retention?.completed !== true) return undefined;

  const taken = started + claims;
  const receipts = batches.map(() => ({}));
  const args = [
    node.id,
    String(node.free - taken),
    String(node.running + taken),
    JSON.stringify(receipts),
    lane,
    String(claims),
  ];
  const mail = new Map<string, Mailbox>();
  if (!addTokens(args, batches) || !addCompletions(args, reports, linked, mail) || !addJobs(args, batches, abilities))
    return undefined;
  for (const { to, stamps } of acks) mailboxOf(mail, to).acks.push(...stamps);
  addMail(args, mail);

  const reply = ([now, lastStamp, wakeAt, entries = '', bundles = []]: ExpressResult, sender: string): Reply => {
    const claimed = parseClaimed(entries, bundles, [], sender);
    const notices: Notice[] = [];
    for (const { jobs } of batches)
      for (const { id, spec, args: payload } of jobs)
        claimed.push({ id, spec, args: payload, enqueuedAt: now, readyAt: now, status: undefined });
    for (const mailbox of mail.values())
      for (const notice of mailbox.notices) notice.stamp = lastStamp + notices.push(notice);
    return { now, receipts, answers: [], claimed, revoked: [], notices, wakeAt: wakeAt ?? undefined, more: false };
  };
  return { args, reply };
}
