// Timed phases that several workloads share.
export const count = (value) => Math.round(value).toLocaleString('en-US');

/** Untimed jobs that go first, so that code is compiled and scripts are loaded. */
export const warmUp = (jobs) => Math.ceil(jobs / 20);

/** From the first enqueue until the last handler has run. */
export async function endToEnd(lab, jobs, { phase = 'run', command = 'enqueue', left, ...options } = {}) {
  await lab.sendAndRun(command, warmUp(jobs), options);
  const measured = await lab.measure(phase, jobs, () => lab.sendAndRun(command, jobs, options));
  await lab.verify(left);
  return measured;
}

/** Starts a node on a backlog. The rate counts from its first job, which leaves out the time to connect. */
export async function drain(lab, jobs, { phase = 'drain', ...options } = {}) {
  await lab.loadNode();
  const { value, cpu } = await lab.measure(phase, jobs, async () => {
    const [times] = await Promise.all([lab.node.call('ran', { count: jobs }), lab.startNode(options)]);
    return times;
  });
  return { rate: (jobs / (value.last - value.first)) * 1000, cpu };
}
