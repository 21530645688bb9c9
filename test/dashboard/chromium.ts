// Importing this gives a test file one Chromium, and fails each test in which a page misbehaves.
import type { Browser, BrowserContextOptions, Page } from 'playwright-core';
import { afterEach, beforeAll, expect } from 'vitest';
import { launchBrowser } from '../support/browser.ts';
import { onCleanup, until } from '../support/index.ts';

let browser: Browser;
/** Script errors, policy violations, alerts and requests to other hosts: no test may cause one. */
const faults: string[] = [];

beforeAll(async () => void (browser = await launchBrowser()));
afterEach(() => expect(faults.splice(0)).toEqual([]));

export async function visit(url: string, options: BrowserContextOptions = {}): Promise<Page> {
  const page = await browser.newPage({ viewport: { width: 1280, height: 800 }, ...options });
  onCleanup(() => page.close());
  page.setDefaultTimeout(25_000);
  page.on('pageerror', (error) => faults.push(error.message));
  page.on('dialog', (dialog) => (faults.push(`alert: ${dialog.message()}`), dialog.dismiss()));
  page.on(
    'console',
    (line) => line.type() === 'error' && !line.text().startsWith('Failed to load') && faults.push(line.text()),
  );
  page.on('request', (request) => new URL(request.url()).hostname !== '127.0.0.1' && faults.push(request.url()));
  await page.goto(url);
  return page;
}

export const button = (page: Page, name: string | RegExp) => page.getByRole('button', { name, exact: true });
export const card = (page: Page, name: string) => page.getByRole('region', { name, exact: true });
export const shows = (page: Page, text: string | RegExp) => page.getByText(text).first().waitFor();
export const hasRows = (page: Page, count: number) =>
  until(async () => (await page.locator('tbody tr').count()) === count);
