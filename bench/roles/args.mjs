// The args that jobs carry. Each has the job's number as `index`, by which the node counts it.

/** @import { Args } from '../types.ts' */

/**
 * About 100 bytes as JSON.
 * @param {number} index
 */
export const argsFor = (index) => ({
  index,
  userId: 1_000_000 + index,
  email: `user${index}@example.com`,
  template: 'welcome',
  locale: 'en-GB',
});

const PRODUCTS = ['Desk lamp', 'Notebook, ruled', 'USB-C cable, 2 m', 'Water bottle', 'Wool socks'];
const BASKETS = 64;

/** @param {number} number */
const lineItem = (number) => ({
  sku: `SKU-${10_000 + ((number * 7919) % 90_000)}`,
  title: PRODUCTS[number % PRODUCTS.length],
  quantity: 1 + (number % 4),
  price: (499 + ((number * 131) % 9000)) / 100,
  options: { colour: number % 2 ? 'black' : 'green', gift: number % 7 === 0 },
});

/** @type {(index: number, items: object[]) => Args & Record<string, unknown>} */
const order = (index, items) => ({
  index,
  orderId: `ord_${1_000_000 + index}`,
  placedAt: '2030-01-15T09:30:00.000Z',
  customer: {
    id: 1_000_000 + index,
    name: 'Ada Lovelace',
    email: `user${index}@example.com`,
    locale: 'en-GB',
    address: { lines: ['Flat 4', '12 St James Square'], city: 'London', postcode: 'SW1Y 4JH', country: 'GB' },
  },
  items,
  payment: { method: 'card', currency: 'GBP', captured: true, coupon: null },
  tags: ['web', 'returning', 'newsletter'],
});

/** @param {object} value */
const sizeOf = (value) => JSON.stringify(value).length;

/**
 * Returns a function from a job's number to its args: a shop's order, with enough line items to be about `bytes`.
 * @param {number} bytes
 * @returns {(index: number) => Args}
 */
export function argsOfSize(bytes) {
  const room = bytes - sizeOf(order(0, []));
  if (room < 0) return argsFor;
  const length = Math.round(room / sizeOf(lineItem(1)));
  // The line items are made in advance, so that the timed phase measures the system and not this file.
  const baskets = Array.from({ length: BASKETS }, (_, basket) =>
    Array.from({ length }, (_, line) => lineItem(basket * length + line)),
  );
  return (index) => order(index, baskets[index % BASKETS]);
}

/**
 * As `argsOfSize`, for a mail whose body makes up the size.
 * @param {number} bytes
 * @returns {(index: number) => Args}
 */
export function textOfSize(bytes) {
  const body = ''.padEnd(bytes - sizeOf(argsFor(0)), 'Your order is on its way, and should be with you by Friday. ');
  return (index) => ({ index, userId: 1_000_000 + index, email: `user${index}@example.com`, locale: 'en-GB', body });
}
