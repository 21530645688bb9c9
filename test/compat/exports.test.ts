// The snapshot is the frozen API. Adding a name is a decision to keep it: record that with `vitest -u`.
import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { ENTRIES } from '../docs/support.ts';

const require = createRequire(import.meta.url);

/** The names that a declaration file exports, values and types alike. */
function declaredIn(file: string): string[] {
  const statements = readFileSync(file, 'utf8').match(/^export\b.*/gm) ?? [];
  return statements.flatMap((statement) => {
    const all = /^export (?:type )?\* from ['"](\..*)\.[jt]s['"]/.exec(statement)?.[1];
    if (all) return declaredIn(join(dirname(file), `${all}.d.ts`));
    const listed = /^export (?:type )?\{(.*?)\}/.exec(statement)?.[1];
    if (listed !== undefined) return listed.match(/\w+(?=\s*(,|$))/g) ?? [];
    const own = /^export (?:declare )?(?:abstract )?(?:class|function|const|let|interface|type) (\w+)/.exec(statement);
    if (!own) throw new Error(`${file} has an export that this test cannot read: ${statement}`);
    return [own[1]!];
  });
}

/** A class comes with its methods. */
function describeValue(name: string, value: any): string[] {
  if (typeof value !== 'function' || !String(value).startsWith('class')) return [`${typeof value} ${name}`];
  const members = (object: object, ...builtIn: string[]) =>
    Object.getOwnPropertyNames(object)
      .filter((member) => !builtIn.includes(member))
      .toSorted();
  return [
    `class ${name}`,
    ...members(value, 'length', 'name', 'prototype').map((member) => `  static ${member}`),
    ...members(value.prototype, 'constructor').map((member) => `  ${member}`),
  ];
}

function surfaceOf(entry: string) {
  const values = require(entry);
  const declared = new Set(declaredIn(require.resolve(entry).replace(/\.js$/, '.d.ts')));
  expect([...declared]).toEqual(expect.arrayContaining(Object.keys(values)));
  const lines = [
    ...Object.entries(values).flatMap(([name, value]) => describeValue(name, value)),
    ...[...declared].toSorted().flatMap((name) => (name in values ? [] : [`type ${name}`])),
  ];
  return `${entry}\n${lines.map((line) => `  ${line}\n`).join('')}`;
}

test('every entry exports the values and types of the snapshot, and no others', async () => {
  await expect(ENTRIES.map(surfaceOf).join('\n')).toMatchFileSnapshot('../fixtures/exports.txt');
});

test('nothing else in the package can be imported', () => {
  expect(() => require.resolve('job-reactor/dist/core/index.js')).toThrow(/not defined by "exports"/);
});
