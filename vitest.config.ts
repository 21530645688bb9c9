import { defineConfig } from 'vitest/config';
import { BaseSequencer, type TestSpecification } from 'vitest/node';

const LONG_FILES =
  /test\/(faults\/|cli\/|wire\/links|node\/threads|compat\/migration|storage\/(model|redis-work|redis-cluster))/;

const rank = ({ moduleId }: TestSpecification) => (LONG_FILES.test(moduleId) ? 0 : 1);

/** Starts the long files first, so that a run does not end with one of them alone on the machine. */
class LongFilesFirst extends BaseSequencer {
  override async sort(files: TestSpecification[]): Promise<TestSpecification[]> {
    // oxlint-disable-next-line unicorn/no-array-sort -- it is the sequencer's method, not an array's
    return (await super.sort(files)).toSorted((a, b) => rank(a) - rank(b));
  }
}

export default defineConfig({
  test: {
    include: ['test/**/*.test.ts'],
    setupFiles: ['test/support/setup.ts'],
    // Tests start servers and signal processes. They mostly wait on those, so four files share two cores well.
    pool: 'forks',
    maxWorkers: 4,
    sequence: { sequencer: LongFilesFirst },
    // Tests stay on loopback, and start hundreds of processes. Each would spend 0.15 s reading these certificates.
    env: { NODE_EXTRA_CA_CERTS: '' },
    testTimeout: 60_000,
    hookTimeout: 60_000,
    // Node itself loads the built package, as it does for users: one copy, untransformed.
    server: { deps: { external: [/\/dist\//] } },
  },
});
