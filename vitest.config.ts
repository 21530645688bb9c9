import { defineConfig } from 'vitest/config';

export default defineConfig({
  test: {
    include: ['test/**/*.test.ts'],
    setupFiles: ['test/support/setup.ts'],
    // Tests start servers and signal processes, and each one brings several processes of its own.
    pool: 'forks',
    maxWorkers: 2,
    testTimeout: 60_000,
    hookTimeout: 60_000,
    // Node itself loads the built package, as it does for users: one copy, untransformed.
    server: { deps: { external: [/\/dist\//] } },
  },
});
