import { describe, expect, test, vi } from 'vitest';
import { nextCronTime, nextSlot } from '../../dist/core/index.js';
import { define, deploy } from '../faults/deployment.ts';
import { onCleanup, until } from '../support/index.ts';

const inNewYork = (cron: string) => ({ name: 'report', cron, tz: 'America/New_York' });
const iso = (at: number) => new Date(at).toISOString().replace(':00.000Z', 'Z');
const { parse } = Date;

describe('the next slot', () => {
  test('Autumn clock change: a time that comes twice runs once', () => {
    const nightly = inNewYork('30 1 * * *');
    const ran = parse('2026-11-01T05:30Z');
    expect(iso(nextSlot(nightly, ran, ran))).toBe('2026-11-02T06:30Z');
    expect(iso(nextCronTime(nightly, parse('2026-11-01T06:10Z')))).toBe('2026-11-02T06:30Z');
  });

  test('Autumn clock change: an interval that starts in the doubled hour runs at its next time there', () => {
    expect(iso(nextCronTime(inNewYork('*/10 0-5 * * *'), parse('2026-11-01T06:45Z')))).toBe('2026-11-01T06:50Z');
  });

  test.each([
    ['America/New_York', '2026-11-01T06:00Z'],
    ['America/New_York', '2026-03-08T07:00Z'],
    ['Europe/Berlin', '2026-10-25T01:00Z'],
    ['Europe/Berlin', '2026-03-29T01:00Z'],
    ['America/Santiago', '2026-04-05T03:00Z'],
    ['America/Santiago', '2026-09-06T04:00Z'],
    ['Australia/Lord_Howe', '2026-04-04T15:00Z'],
    ['Australia/Lord_Howe', '2026-10-03T15:30Z'],
  ])('in %s, an interval within some hours keeps its pace through the change at %s', (tz, change) => {
    const paces = { '*': 1, '*/15': 15, '0,30': 30, ...(!tz.includes('Howe') && { '0': 60 }) };
    for (const [minutes, pace] of Object.entries(paces)) {
      const nightly = { name: 'report', cron: `${minutes} 0-6,21-23 * * *`, tz };
      const reach = Math.min(5 * pace, 120) * 60_000;
      for (let slot = parse(change) - reach; slot < parse(change) + reach; slot += pace * 60_000)
        expect(iso(nextSlot(nightly, slot, slot)), nightly.cron).toBe(iso(slot + pace * 60_000));
    }
  });

  test('Autumn clock change: two times of day run once each', () => {
    expect(iso(nextCronTime(inNewYork('30 1,2 * * *'), parse('2026-11-01T05:30Z')))).toBe('2026-11-01T07:30Z');
  });

  test('Spring clock change: a time that is skipped runs an hour later', () => {
    const nightly = inNewYork('30 2 * * *');
    const slot = nextCronTime(nightly, parse('2026-03-08T07:00:01Z'));
    expect(iso(slot)).toBe('2026-03-08T07:30Z');
    expect(iso(nextSlot(nightly, slot, slot))).toBe('2026-03-09T06:30Z');
  });

  test.each(['2026-03-08T04:00Z', '2026-11-01T03:00Z'])('an hourly job runs every hour from %s', (from) => {
    for (let slot = parse(from), hours = 0; hours < 6; hours++, slot += 3_600_000)
      expect(iso(nextSlot(inNewYork('0 * * * *'), slot, slot + 5))).toBe(iso(slot + 3_600_000));
  });

  test.each([
    ['America/New_York', '2026-03-08'],
    ['America/New_York', '2026-11-01'],
    ['Europe/London', '2026-03-29'],
    ['Europe/London', '2026-10-25'],
    ['America/Santiago', '2026-04-05'],
    ['America/Santiago', '2026-09-06'],
    ['Australia/Lord_Howe', '2026-04-05'],
    ['Australia/Lord_Howe', '2026-10-04'],
  ])('in %s around %s, a daily job runs once a day whenever it is asked', (tz, day) => {
    const HOUR = 3_600_000;
    for (const cron of ['0 0 * * *', '30 0 * * *', '45 1 * * *', '15 2 * * *', '30 23 * * *']) {
      const daily = { name: 'report', cron, tz };
      let slot = nextCronTime(daily, parse(day) - 48 * HOUR);
      for (let days = 0; days < 3; days++) {
        const next = nextSlot(daily, slot, slot);
        const where = `${cron} after ${iso(slot)}`;
        expect(Math.abs(next - slot - 24 * HOUR), where).toBeLessThanOrEqual(HOUR);
        for (const asked of [slot + HOUR / 3, slot + HOUR - 1000, next - HOUR, next - HOUR / 3, next - 1000])
          expect(iso(nextCronTime(daily, asked)), `${where}, asked at ${iso(asked)}`).toBe(iso(next));
        slot = next;
      }
    }
  });
});

// Redis keeps its own clock, which a test cannot move.
describe('a memory node', () => {
  const memory = { settings: { storage: 'memory', namespace: 'clocks' } };
  const realNow = Date.now;
  const setClock = (time: string) => {
    const shift = parse(time) - realNow();
    const spy = vi.spyOn(Date, 'now').mockImplementation(() => realNow() + shift);
    onCleanup(() => spy.mockRestore());
  };

  test.each([
    ['Autumn', '30 1 * * *', '2026-11-01T05:29:00Z', '2026-11-01T05:30Z', '2026-11-01T06:10Z', '2026-11-02T06:30Z'],
    ['Spring', '30 2 * * *', '2026-03-08T07:00:01Z', '2026-03-08T07:30Z', '2026-03-08T07:31Z', '2026-03-09T06:30Z'],
  ])('%s clock change: it runs once that night, restart or not', async (_, cron, boot, slot, restart, next) => {
    let runs = 0;
    const name = define({}, () => runs++);
    const start = async (time: string) => {
      setClock(time);
      const site = await deploy(memory);
      await site.app.schedule('nightly', name, {}, { cron, tz: 'America/New_York' });
      await site.reaches('nightly', 'scheduled');
      return site;
    };
    const first = await start(boot);
    const nextRun = async ({ app } = first) => iso(+(await app.monitor().schedules())[0]!.nextRunAt);
    expect(await nextRun()).toBe(slot);

    setClock(slot);
    // Any exchange makes the node look at the clock.
    await first.app.call(define({}));
    await until(() => runs === 1);
    await first.reaches('nightly', 'scheduled');
    expect(await nextRun()).toBe(next);

    await first.nodes[0]!.stop();
    await first.app.stop();
    expect(await nextRun(await start(restart))).toBe(next);
    expect(runs).toBe(1);
  });
});
