// Judges a run from the journals alone.

/** Shards store a node's outcomes side by side, so one may be this much behind another. */
const SHARD_LAG_MS = 2000;
/** A node that comes back may start jobs that it was given earlier, before it learns that they are no longer its own. */
const WAKING_MS = 1000;

const FOLLOWS_FROM_A_FAILURE = new Set(['NEED_FAILED', 'CHILD_FAILED', 'with its parent']);

export class Tally {
  /** Lines heard so far, which rises for as long as anything happens. */
  lines = 0;
  #jobs = new Map();
  #wrong = [];
  #answered = new Map();
  /** `{ life, from, to }` for each fault that may have cost a node its jobs. */
  #nodeFaults = [];
  #killedApps = new Set();
  #links = [];

  hear = ({ event, job: number, at, detail, life }) => {
    this.lines++;
    if (event === 'linked' || event === 'unlinked')
      return void this.#links.push({ event, node: number, app: life, at });
    if (!this.#jobs.has(number)) this.#jobs.set(number, { number, runs: [], feedbacks: [] });
    const job = this.#jobs.get(number);
    if (event === 'acknowledged' || event === 'rejected') {
      const app = life.split('.')[0];
      this.#answered.set(app, this.answeredFor(app) + 1);
    }
    if (event === 'acknowledged') Object.assign(job, { app: life, awaited: detail === 'awaited' });
    else if (event === 'feedback') job.feedbacks.push(at);
    else if (event === 'failed') job.failure = job.failure === 'JOB_CRASHED' ? job.failure : detail;
    else if (event === 'start') job.runs.push({ life, startedAt: at, steps: [] });
    else if (event === 'step') job.runs.findLast((run) => run.life === life).steps.push({ index: Number(detail), at });
    else if (event === 'end') job.runs.findLast((run) => run.life === life && !run.endedAt).endedAt = at;
    else this.#wrong.push(`${number}: ${event === 'rejected' ? 'enqueue rejected: ' : ''}${detail}`);
  };

  answeredFor(app) {
    return this.#answered.get(app) ?? 0;
  }

  struck(life, from, to) {
    this.#nodeFaults.push({ life, from, to });
  }

  /** Its feedbacks ended with it. */
  appKilled(life) {
    this.#killedApps.add(life);
  }

  get settled() {
    for (const job of this.#jobs.values()) if (isLost(job) || this.#lacksFeedback(job)) return false;
    return true;
  }

  /** `slots` is the most jobs that a node can lose at once, where storage bounds that. */
  judge({ slots, shards, stepsAreDurable }) {
    const jobs = [...this.#jobs.values()];
    for (const { runs } of jobs) runs.sort((a, b) => a.startedAt - b.startedAt);
    const repeats = jobs.filter(({ runs }) => runs.length > 1);
    const lost = jobs.filter(isLost);
    const failed = jobs.filter(({ failure }) => failure);
    const caught = this.#nodeFaults.map((fault) =>
      inFlightAt({ ...fault, to: this.#endOf(fault) }, jobs, shards > 1 ? SHARD_LAG_MS : 0),
    );
    const figures = {
      acknowledged: jobs.filter(({ app }) => app).length,
      run: jobs.filter(({ app, runs, failure }) => app && !failure && runs.some(({ endedAt }) => endedAt)).length,
      failed: failed.length,
      lost: lost.length,
      repeated: sum(repeats.map(({ runs }) => runs.length - 1)),
      inFlight: sum(caught.map(({ size }) => Math.min(size, slots))),
      feedbacks: sum(jobs.map(({ feedbacks }) => feedbacks.length)),
    };

    const wasCaught = (run) => caught.some((each) => each.has(run));
    const runsCaught = ({ runs }) => runs.filter(wasCaught).length;
    // A job that three faults catch is taken for their cause. Suspects run alone, so a fault can convict only one.
    const crashFailures = failed.filter(({ failure }) => failure === 'JOB_CRASHED').length;
    const isExplained = ({ failure }) =>
      crashFailures > 0 &&
      crashFailures <= this.#nodeFaults.length - 2 &&
      (failure === 'JOB_CRASHED' || FOLLOWS_FROM_A_FAILURE.has(failure));
    const findings = {
      'were lost': lost,
      'failed with no three faults to explain it': failed.filter((job) => !isExplained(job)),
      'ran again though no fault caught them in flight': repeats.filter((job) => job.runs.length - 1 > runsCaught(job)),
      'sent no feedback': jobs.filter((job) => this.#lacksFeedback(job)),
      'sent their feedback twice': jobs.filter(({ feedbacks }) => feedbacks.length > 1),
      'ran a stored step again': stepsAreDurable ? repeats.filter((job) => redidStep(job, wasCaught)) : [],
    };
    const problems = Object.entries(findings)
      .filter(([, found]) => found.length > 0)
      .map(([what, found]) => `${found.length} jobs ${what}: ${firstFew(found.map(({ number }) => number))}`);
    if (this.#wrong.length > 0) problems.push(`${this.#wrong.length} jobs went wrong: ${firstFew(this.#wrong)}`);
    if (figures.repeated > figures.inFlight)
      problems.push(`${figures.repeated} repeats, and only ${figures.inFlight} jobs were in flight at a fault`);
    return { ...figures, problems };
  }

  /** Whether this life of an app has every node that it ever had. */
  isLinked(life) {
    const latest = new Map(this.#links.filter(({ app }) => app === life).map(({ node, event }) => [node, event]));
    return [...latest.values()].every((event) => event === 'linked');
  }

  /** A node that an app gave up on learns of it only once they are linked again, which a later fault may put off. */
  #endOf({ life, from, to }) {
    const links = this.#links.filter(({ node, at }) => life.startsWith(`${node}.`) && at >= from);
    const relinks = links
      .filter(({ event, at }) => event === 'unlinked' && at <= to + WAKING_MS)
      .map(
        (lost) => links.find(({ event, app, at }) => event === 'linked' && app === lost.app && at >= lost.at)?.at ?? to,
      );
    return Math.max(to, ...relinks) + WAKING_MS;
  }

  #lacksFeedback({ app, awaited, feedbacks, failure }) {
    return awaited && !failure && feedbacks.length === 0 && !this.#killedApps.has(app);
  }
}

const sum = (numbers) => numbers.reduce((total, each) => total + each, 0);
const firstFew = (items) => items.slice(0, 5).join(', ') + (items.length > 5 ? ', …' : '');
const isLost = ({ app, runs, failure }) => app !== undefined && !failure && !runs.some(({ endedAt }) => endedAt);

/**
 * The runs that began on that node before the fault was over, and were not known to be done when it began. A node
 * reports in order, so a feedback also vouches for the same app's jobs that ended earlier on that node.
 */
function inFlightAt({ life, from, to }, jobs, lag) {
  const doubtful = [];
  const vouchedUpTo = new Map();
  for (const job of jobs) {
    for (const run of job.runs) {
      if (run.life !== life || run.startedAt > to) continue;
      if (!(job.feedbacks[0] < from)) doubtful.push({ job, run });
      else if (job.runs.length === 1) vouchedUpTo.set(job.app, Math.max(vouchedUpTo.get(job.app) ?? 0, run.endedAt));
    }
  }
  const isVouchedFor = ({ job, run }) => run.endedAt + lag < vouchedUpTo.get(job.app);
  return new Set(doubtful.filter((each) => !isVouchedFor(each)).map(({ run }) => run));
}

/** A step begins only once the one before it is stored, so no later run may go back before it. */
function redidStep({ runs }, wasCaught) {
  const steps = runs.flatMap((run) => run.steps);
  // A run that a fault caught may have been claimed long before it began.
  return runs
    .filter((run) => !wasCaught(run))
    .some(({ startedAt, steps: [first] }) => steps.some(({ index, at }) => at < startedAt && index > first?.index));
}
