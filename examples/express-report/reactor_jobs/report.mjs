import { setImmediate } from 'node:timers/promises';
import { job } from 'job-reactor';
import { z } from 'zod';

const BANDS = 10;

function isPrime(number) {
  for (let divisor = 2; divisor * divisor <= number; divisor++) if (number % divisor === 0) return false;
  return number > 1;
}

// Enough arithmetic to stall a web server, which is why a node does it.
export const report = job(
  'report',
  { args: z.object({ limit: z.int().min(10).max(10_000_000) }) },
  async (args, ctx) => {
    const rows = [];
    let total = 0;
    for (let band = 0; band < BANDS; band++) {
      const [from, to] = [band, band + 1].map((edge) => Math.floor((args.limit * edge) / BANDS));
      let primes = 0;
      for (let number = from + 1; number <= to; number++) if (isPrime(number)) primes++;
      total += primes;
      rows.push(`<tr><td>${from + 1} to ${to}</td><td>${primes}</td></tr>`);
      ctx.progress((band + 1) / BANDS);
      // Lets the progress leave, and a cancel arrive.
      await setImmediate(undefined, { signal: ctx.signal });
    }
    return `<h2>${total} primes up to ${args.limit}</h2><table>${rows.join('')}</table><p>Rendered in the background.</p>`;
  },
);
