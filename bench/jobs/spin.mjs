// A deferred job must come from the job directory, which each thread loads.
import { threadId } from 'node:worker_threads';
import { job } from '../../dist/job-reactor/main.js';

/**
 * A fixed amount of work, not of time, so that threads which share a core take longer.
 * @param {number} turns
 */
function churn(turns) {
  let state = 1;
  for (let turn = 0; turn < turns; turn++) state = (Math.imul(state, 1_664_525) + 1_013_904_223) ^ (state >>> 15);
  return state;
}

job('spin', ({ turns }) => ({ state: churn(turns), threadId }));
