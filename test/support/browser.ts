import { type Browser, chromium } from 'playwright-core';
import { findChromium } from '../../scripts/tools/chromium.mjs';
import { onCleanup } from './cleanup.ts';

/** A real headless Chromium. Import it from this file: Playwright is slow to load, and few tests need it. */
export async function launchBrowser(): Promise<Browser> {
  const browser = await chromium.launch({ executablePath: findChromium(), args: ['--disable-gpu', '--disable-quic'] });
  onCleanup(() => browser.close());
  return browser;
}
