import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { Tally } from '../../scripts/chaos/tally.mjs';
import { onCleanup, ROOT, spawnScript } from '../support/index.ts';

function chaos(...args: string[]) {
  const run = spawnScript(join(ROOT, 'scripts/chaos/run.mjs'), args);
  // Unlike a kill, this lets it end the processes that it started.
  onCleanup(() => run.stop());
  return run;
}

async function resultOf(...args: string[]) {
  const run = chaos('--json', ...args);
  const { code } = await run.exited;
  return { code, stderr: run.stderr, ...JSON.parse(run.stdout || '{}') };
}

describe.each(['memory', 'redis'])('a short chaos run on %s', { timeout: 300_000 }, (storage) => {
  const passed = { code: 0, stderr: '', problems: [], acknowledged: 3000, lost: 0 };

  it('loses no job through each kind of fault', async () => {
    const result = await resultOf('--storage', storage, '--jobs', '3000');

    expect(result).toMatchObject({ ...passed, faults: storage === 'redis' ? 16 : 9 });
    expect(result.run + result.failed).toBe(3000);
    expect(result.inFlight).toBeGreaterThan(0);
  });

  it('repeats no job when nothing breaks', async () => {
    const result = await resultOf('--storage', storage, '--jobs', '3000', '--no-faults', '--lease', '15000');

    expect(result).toMatchObject({ ...passed, faults: 0, run: 3000, repeated: 0 });
  });
});

describe('the chaos run', () => {
  it('names a flag that is wrong', async () => {
    const run = chaos('--jobs', 'many');

    expect(await run.exited).toMatchObject({ code: 2 });
    expect(run.stderr).toContain('--jobs: "many" is not a whole number');
  });

  /** Each line is `time life event job detail`. The life `a` is struck from 100 to 200. */
  function judge(lines: string, slots = 100) {
    const tally = new Tally();
    tally.struck('a', 100, 200);
    for (const line of lines.split(', ')) {
      const [at, life, event, job, detail] = line.split(' ');
      tally.hear({ at: Number(at), life, event, job, detail });
    }
    return tally.judge({ slots, shards: 1, stepsAreDurable: true });
  }
  const awaited = '1 app acknowledged j awaited';
  const again = '300 b start j, 310 b end j';

  it('allows a second run of a job that a fault caught in flight', () => {
    const result = judge(`${awaited}, 90 a start j, ${again}, 320 app feedback j`);

    expect(result).toMatchObject({ acknowledged: 1, run: 1, lost: 0, repeated: 1, inFlight: 1, problems: [] });
  });

  it.each([
    ['never started', 'were lost', '1 app acknowledged j'],
    ['never ended', 'were lost', '1 app acknowledged j, 90 a start j'],
    ['ran twice on nodes that no fault struck', 'ran again', `1 app acknowledged j, 90 c start j, ${again}`],
    ['was done before the fault', 'ran again', `${awaited}, 10 a start j, 20 a end j, 30 app feedback j, ${again}`],
    [
      'ended before another that was done',
      'ran again',
      `1 app acknowledged j, 1 app acknowledged k awaited, 10 a start j, 11 a end j, 20 a start k, 21 a end k, 30 app feedback k, ${again}`,
    ],
    ['began after the fault', 'ran again', `1 app acknowledged j, 1250 a start j, ${again}`],
    ['sent no feedback', 'sent no feedback', `${awaited}, ${again}`],
    ['sent two', 'feedback twice', `${awaited}, ${again}, 320 app feedback j, 330 app feedback j`],
    [
      'did a stored step again',
      'stored step',
      '1 app acknowledged j, 80 a start j, 81 a step j 0, 90 a step j 1, 300 b start j, 301 b step j 0, 310 b end j',
    ],
    ['failed after one fault', 'no three faults', `${awaited}, 300 app failed j JOB_CRASHED`],
    ['was rejected', 'went wrong', '1 app rejected j timeout'],
  ])('fails on a job that %s', (_, problem, lines) => {
    expect(judge(lines).problems).toContainEqual(expect.stringContaining(problem));
  });

  it('fails on more repeats than a node has slots', () => {
    const lines = ['j', 'k'].map(
      (job) => `1 app acknowledged ${job}, 90 a start ${job}, 300 b start ${job}, 310 b end ${job}`,
    );

    expect(judge(lines.join(', '), 1).problems).toEqual(['2 repeats, and only 1 jobs were in flight at a fault']);
  });
});
