import { defineConfig } from 'vitest/config';

export default defineConfig({
  test: {
    include: ['test/**/*.test.ts'],
    setupFiles: ['test/support/setup.ts'],
    // Tests start servers and signal processes. They mostly wait on those, so four files share two cores well.
    pool: 'forks',
    maxWorkers: 4,
    testTimeout: 60_000,
    hookTimeout: 60_000,
    // Node itself loads the built package, as it does for users: one copy, untransformed.
    server: { deps: { external: [/\/dist\//] } },
  },
});
