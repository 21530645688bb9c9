import { job } from 'job-reactor';
import { expect, test } from 'vitest';
import { startApp } from './support.ts';
import { eachStorage, until } from '../support/index.ts';

job('stepper', async (_, ctx) => {
  for (let step = 0; step < 205; step++) await ctx.step(`step ${step}`, () => step);
});

const fields = (shown) => Object.fromEntries(shown.entries.map(({ key, value }) => [key, value]));

eachStorage((storage) => {
  test('shows each kind of value as what it is', async () => {
    const { add, dashboard } = await startApp(storage.settings);
    const { get } = await dashboard();
    const kinds: Array<[unknown, string]> = [
      [2n ** 70n, '1180591620717411303424n'],
      [new Date(0), 'Date(1970-01-01T00:00:00.000Z)'],
      [new Date(Number.NaN), 'Date(invalid)'],
      [
        new Map<unknown, unknown>([
          ['a', 1],
          [2, null],
        ]),
        'Map(2) { a: 1, 2: null }',
      ],
      [new Set(['a', undefined]), 'Set(2) ["a", undefined]'],
      [Buffer.alloc(2000), 'Buffer(2,000)'],
      [new Float64Array(2), 'Float64Array(2)'],
      [/a+/gi, '/a+/gi'],
      [[-0, Number.NaN, '1', {}], '[-0, NaN, "1", {}]'],
      [JSON.parse('{ "__proto__": 1 }'), '{ __proto__: 1 }'],
      [
        Object.assign(new TypeError('no'), { code: 'E_NO', stack: 's' }),
        'TypeError { message: "no", code: "E_NO", stack: "s" }',
      ],
    ];
    for (const [value, text] of kinds) {
      const id = await add('completed', 'works', { value });
      expect((await get('job', { id })).json.preview).toBe(`{ value: ${text} }`);
    }
  });

  test('cuts huge args to size, says how much is missing, and keeps the small fields beside them', async () => {
    const { add, dashboard } = await startApp(storage.settings);
    const rows = Array.from({ length: 20_000 }, (_, row) => ({ row, cells: Array.from({ length: 20 }, () => 0) }));
    const id = await add(
      'scheduled',
      'works',
      { text: 'x'.repeat(12e6), rows, file: Buffer.alloc(1e6, 255), last: 'kept' },
      { after: '1h' },
    );
    const { get } = await dashboard();

    const { text, json } = await get('job', { id });
    expect(text.length).toBeLessThan(300_000);
    const args = fields(json.args);
    expect(args.text.text.length + args.text.more).toBe(12e6);
    expect(args.rows.entries.length + args.rows.more).toBe(20_000);
    expect(args.file.text).toMatch(/^Buffer\(1,000,000\) ff ff .* …$/);
    expect(args.last.text).toBe('kept');
    expect((await get('jobs')).text.length).toBeLessThan(2000);
  });

  test('sends only the latest of many steps', async () => {
    const { add, dashboard } = await startApp(storage.settings);
    const { json } = await (await dashboard()).get('job', { id: await add('completed', 'stepper') });
    expect(json.earlierSteps).toBe(5);
    expect(json.steps).toHaveLength(200);
    expect(json.steps.at(-1)).toMatchObject({ label: 'step 204', preview: '204' });
  });

  test('finds and changes a job whatever its id holds', async () => {
    const { add, dashboard, stateOf } = await startApp(storage.settings);
    const { get, post } = await dashboard();
    for (const id of ['..', 'a/b?c=d&e#f', '100%', 'a+b c', '注文 🧾']) {
      await add('scheduled', 'works', {}, { id, after: '1h' });
      expect((await get('job', { id })).json.id).toBe(id);
      await post('job/cancel', { id });
      expect(await stateOf(id)).toBe('cancelled');
    }
  });

  test.each([[[]], [['token']]])('a bulk action goes in chunks and spares the rest (redact: %j)', async (redact) => {
    const { jr, monitor, dashboard } = await startApp(storage.settings);
    const args = (index: number) => ({ shop: index % 2 ? 'north' : 'south' });
    await jr.enqueueMany(
      Array.from({ length: 2200 }, (_, index) => ({ name: 'works', args: args(index), options: { after: '1h' } })),
    );
    const { post } = await dashboard({ redact });

    const changed: number[] = [];
    let cursor: string | undefined;
    do {
      const { json } = await post('jobs/cancel', { state: 'scheduled', search: 'north', ...(cursor && { cursor }) });
      changed.push(json.changed);
      cursor = json.cursor;
    } while (cursor);
    expect(changed.length).toBeGreaterThan(2);
    expect(changed.reduce((a, b) => a + b)).toBe(1100);
    expect(await monitor.counts()).toMatchObject({ scheduled: 1100, cancelled: 1100 });
    expect((await monitor.list({ state: 'cancelled', search: 'south' })).jobs).toEqual([]);
  });

  test('a bad request gets a clear error and changes nothing', async () => {
    const { add, dashboard, stateOf } = await startApp(storage.settings);
    const id = await add('failed', 'fails');
    const { get, post } = await dashboard();
    const answers = [
      [await post('jobs/destroy'), /needs a filter/],
      [await post('jobs/destroy', { state: 'failed', nmae: 'other' }), /did you mean "name"/],
      [await post('jobs/destroy', { state: 'failed', name: '' }), /name: "" is not/],
      [await post('jobs/destroy', { state: 'dead' }), /"dead" is not one of/],
      [await post('job/close', { id }), /"close" is not one of/],
      [await post('job/destroy'), /id is missing/],
      [await post('job/resume', { id }, { 'x-resume-input': btoa('{') }), /not JSON/],
      [await get('jobs', { cursor: 'nonsense' }), /cursor/],
      [await get('history', { range: 'year' }), /"year" is not one of/],
    ] as const;
    for (const [{ status, json }, message] of answers)
      expect([status, json.error]).toEqual([400, expect.stringMatching(message)]);
    expect((await get('job', { id: 'unknown' })).status).toBe(404);
    expect(await stateOf(id)).toBe('failed');
  });

  test('history adds up over each range and by name', async () => {
    const { add, dashboard } = await startApp(storage.settings);
    await Promise.all([add('completed', 'works'), add('completed', 'works'), add('failed', 'fails')]);
    const { get } = await dashboard();
    await until(async () => (await get('history')).json.total.completed === 2);
    for (const [range, length] of [
      ['hour', 60],
      ['day', 24],
      ['week', 168],
    ] as const) {
      const { json } = await get('history', { range });
      expect(json.buckets).toHaveLength(length);
      expect(json.total).toMatchObject({ completed: 2, failed: 1 });
      expect(Object.fromEntries(json.byName)).toMatchObject({ works: { completed: 2 }, fails: { failed: 1 } });
      expect(json.yesterday).toBeUndefined();
    }
    expect((await get('history', { name: 'fails' })).json.total).toMatchObject({ completed: 0, failed: 1 });
  });
});
