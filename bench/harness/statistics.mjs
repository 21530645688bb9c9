/** @param {number[]} values */
export const sum = (values) => values.reduce((total, value) => total + value, 0);

/**
 * @param {number[]} values
 * @param {number} share
 */
export function percentile(values, share) {
  const sorted = values.toSorted((a, b) => a - b);
  const rank = (sorted.length - 1) * share;
  const [below, above] = [sorted[Math.floor(rank)], sorted[Math.ceil(rank)]];
  return below + (above - below) * (rank % 1);
}

/** @param {number[]} values */
export const median = (values) => percentile(values, 0.5);

/**
 * Half the range, as a share of the median.
 * @param {number[]} values
 */
export const spread = (values) => (Math.max(...values) - Math.min(...values)) / 2 / Math.abs(median(values) || 1);

/** Milliseconds since 1970, with a fraction, so that processes can compare them. */
export const now = () => performance.timeOrigin + performance.now();
