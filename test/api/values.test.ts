import * as fc from 'fast-check';
import { JobReactorError } from 'job-reactor';
import { expect, test } from 'vitest';
import { canonical, decode, encode } from '../../dist/core/index.js';
import { define, failureOf, feedbackOf, range, reactor, startPair } from '../support/rig.ts';
import { eachStorage } from '../support/index.ts';

const text = fc.oneof(
  fc.string({ unit: 'binary' }),
  fc.constantFrom('', '$', 'v', '!', '?', '\t', '\n', '\0', '\ud83d', '__proto__', 'toJSON', 'Date', 'undefined'),
);
const leaf = fc.oneof(
  text,
  fc.double(),
  fc.maxSafeInteger(),
  fc.bigInt(),
  fc.constantFrom(null, undefined, true, false, -0, /a\/[^"]+$/giu, new RegExp('')),
  fc.date({ noInvalidDate: true }),
  fc.uint8Array().map((bytes) => Buffer.from(bytes).subarray(1)),
  fc.uint8Array(),
  fc.int16Array().map((items) => items.subarray(1)),
  fc.float64Array(),
  fc.bigUint64Array(),
);
const { value: anyValue } = fc.letrec((tie) => {
  const items = fc.array(tie('value'), { maxLength: 4 });
  const entries = (key: fc.Arbitrary<any>) => fc.array(fc.tuple(key, tie('value')), { maxLength: 4 });
  return {
    value: fc.oneof(
      { maxDepth: 4 },
      leaf,
      items,
      items.map((each) => new Set(each)),
      entries(text).map((each) => Object.fromEntries(each)),
      entries(tie('value')).map((each) => new Map(each)),
    ),
  };
});
const nested = (depth: number) => range(depth - 1).reduce<object>((inner) => ({ inner }), {});
const roundTrip = (value: unknown): any => decode(encode(value, 'args', 2 ** 24));

test('any value comes back equal, from text that has no control character or half a character', () => {
  const property = fc.property(anyValue, (value) => {
    const payload = encode(value, 'args', 2 ** 24);
    expect(decode(payload)).toStrictEqual(value);
    expect(payload.split('').every((char) => char >= ' ') && payload.isWellFormed()).toBe(true);
  });
  fc.assert(property, { seed: 2, numRuns: 1500 });
});

test('an object has one canonical text, whatever the order of its keys', () => {
  const entries = fc.uniqueArray(fc.tuple(text, anyValue), { selector: ([key]) => key, maxLength: 5 });
  const textOf = (each: Array<[string, unknown]>) => canonical(encode(Object.fromEntries(each), 'args', 2 ** 24));
  fc.assert(
    fc.property(entries, (each) => textOf(each) === textOf(each.toReversed())),
    { seed: 3, numRuns: 300 },
  );
});

test('an Error keeps its class, message, stack, cause and code', () => {
  const error = Object.assign(new RangeError('outer', { cause: new Error('inner') }), { code: 'E_RANGE' });
  const back = roundTrip({ error }).error;
  expect(back).toBeInstanceOf(RangeError);
  expect(back).toMatchObject({ message: 'outer', stack: error.stack, code: 'E_RANGE', cause: new Error('inner') });
});

test('a value with toJSON arrives as what that returns', () => {
  class Money {
    toJSON = () => ({ cents: 5n });
  }
  const values = [new Money(), new URL('https://example.test/'), { toJSON: () => 1 }];
  expect(roundTrip(values)).toEqual([{ cents: 5n }, 'https://example.test/', 1]);
});

test('an own __proto__ key stays a key, and a value may appear twice', () => {
  const shared = { at: new Date(1) };
  const back = roundTrip({ ...JSON.parse('{"__proto__":{"admin":true}}'), one: shared, two: shared });
  expect([Object.keys(back), back.admin, back.two]).toEqual([['__proto__', 'one', 'two'], undefined, shared]);
});

class User {
  name = 'Ada';
}
class Cache extends Map {
  limit = 5;
}
class Stack extends Array {
  top = 0;
}
const loop: any = { list: [] };
loop.list.push(loop);

test.each([
  ['args.user.save is a function', { user: { save() {} } }],
  ['args.ids[1] is a symbol', { ids: [1, Symbol('id')] }],
  ['args.list[0] is a cycle', loop],
  ['args["the user"] is an instance of User', { 'the user': new User() }],
  ['args.byId.a is an instance of Promise', { byId: new Map([['a', Promise.resolve()]]) }],
  ['args.seen is an instance of WeakSet', { seen: new WeakSet() }],
  ['args.cache is an instance of Cache', { cache: new Cache() }],
  ['args.stack is an instance of Stack', { stack: new Stack() }],
  ['is nested more than 100 deep', nested(101)],
])('enqueue rejects, and does not throw, when %s', async (message, args) => {
  const error = await failureOf(reactor().enqueue('any', args));
  expect(error).toBeInstanceOf(JobReactorError);
  expect(error).toMatchObject({ code: 'INVALID_VALUE', message: expect.stringContaining(message) });
});

eachStorage((storage) => {
  const echo = define(async ({ value }, ctx) => {
    const stored = await ctx.step('keep', () => value);
    if (ctx.attempt === 1) throw new Error('so that the step is read back');
    return stored;
  });

  test('any value arrives equal as args, as a step value, as a result and in the feedback', async () => {
    const { app } = await startPair(storage);
    const values = [...fc.sample(anyValue, { seed: 4, numRuns: 200 }), nested(99), 'é😀'.repeat(200_000)];
    const feedbacks = await Promise.all(values.map((value) => feedbackOf(app, echo, { value })));
    expect(feedbacks).toStrictEqual(values.map((value) => ({ kind: 'success', args: { value }, value })));
  });

  test('args need not be an object', async () => {
    const name = define((args) => args);
    const { app } = await startPair(storage, { mergeJobItselfToArgs: true });
    const values = [null, 0, '', 'text', false, [1, 2], 5n];
    expect(await Promise.all(values.map((args) => app.call(name, args)))).toEqual(values);
  });

  test('args are captured when enqueue is called', async () => {
    const name = define((args) => args);
    const { app } = await startPair(storage);
    const args = { list: [1], bytes: Buffer.from('a') };
    const result = app.call(name, args);
    args.list.push(2);
    args.bytes.fill(0);
    expect(await result).toEqual({ list: [1], bytes: Buffer.from('a') });
  });

  test('names, ids, queues, groups, tags and labels may hold any text', async () => {
    const { app, monitor } = await startPair(storage);
    for (const odd of ['a "b" \\ c/d', '{slot} é😀', '__proto__', '0', '%s *', 'x'.repeat(256), 'a\tb\nc\0']) {
      const id = odd.replaceAll(/\p{Cc}/gu, '');
      const name = define(async (_, ctx) => {
        await ctx.step(odd, () => ctx.attempt);
        return ctx.attempt > 1 ? [ctx.id, ctx.queue] : Promise.reject(new Error(odd));
      });
      const options = { id, queue: odd, group: odd, tags: [odd], notNode: odd, keep: 60 };
      expect(await app.call(name, {}, options)).toEqual([id, odd]);
      expect(await monitor.load(id)).toMatchObject({ group: odd, tags: [odd], steps: [{ value: 1 }] });
    }
  });

  test('maxPayloadBytes counts bytes, for args and for results', async () => {
    const name = define(({ length }) => 'x'.repeat(length));
    const { app } = await startPair(storage, { maxPayloadBytes: 1000 });
    const tooLarge = { code: 'PAYLOAD_TOO_LARGE', message: expect.stringContaining('maxPayloadBytes') };
    expect(await app.call(name, { length: 998, pad: 'x'.repeat(900) })).toHaveLength(998);
    await expect(app.enqueue(name, { pad: 'é'.repeat(600) })).rejects.toMatchObject(tooLarge);
    await expect(app.enqueue(name, { pad: Buffer.alloc(2000) })).rejects.toMatchObject(tooLarge);
    await expect(app.call(name, { length: 999 })).rejects.toMatchObject(tooLarge);
  });

  test('by default args of nearly 16 MiB get through, and larger ones do not', async () => {
    const name = define(({ pad }) => pad.length);
    const { app } = await startPair(storage);
    const length = 16 * 2 ** 20;
    expect(await app.call(name, { pad: 'x'.repeat(length - 20) })).toBe(length - 20);
    await expect(app.enqueue(name, { pad: 'x'.repeat(length) })).rejects.toMatchObject({ code: 'PAYLOAD_TOO_LARGE' });
  });
});
