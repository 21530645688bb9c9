// Prints the totals of vitest's JSON reports, and fails unless tests ran and all of them passed.
import { existsSync, readFileSync } from 'node:fs';

/**
 * @typedef {object} Report The fields that are read from one of vitest's JSON reports.
 * @property {Array<{ status: string, assertionResults: Array<{ status: string }> }>} testResults One for each file.
 * @property {number} numPassedTests
 * @property {number} numFailedTests
 * @property {number} numPendingTests
 * @property {number} numTodoTests
 */

const total = { passed: 0, failed: 0, skipped: 0 };
for (const file of process.argv.slice(2)) {
  if (!existsSync(file)) {
    console.error(`${file} is missing: its tests did not run`);
    total.failed++;
    continue;
  }
  /** @type {Report} */
  const report = JSON.parse(readFileSync(file, 'utf8'));
  // A file that does not load, or whose hook throws, fails without any one of its tests failing.
  const brokenFiles = report.testResults.filter(
    ({ status, assertionResults }) => status === 'failed' && assertionResults.every((test) => test.status !== 'failed'),
  );
  total.passed += report.numPassedTests;
  total.failed += report.numFailedTests + brokenFiles.length;
  total.skipped += report.numPendingTests + report.numTodoTests;
}
console.log(`${total.passed} passed, ${total.failed} failed${total.skipped ? `, ${total.skipped} skipped` : ''}`);
process.exitCode = total.failed === 0 && total.passed > 0 ? 0 : 1;
