import { Store } from './store.ts';

const KEY = 'job-reactor.theme';
const system = matchMedia('(prefers-color-scheme: dark)');

// A browser that blocks storage throws on any use of it; the choice then lasts as long as the page.
function saved(): string | null {
  try {
    return localStorage.getItem(KEY);
  } catch {
    return null;
  }
}

function save(choice: string | null): void {
  try {
    if (choice) localStorage.setItem(KEY, choice);
    else localStorage.removeItem(KEY);
  } catch {}
}

let chosen = saved();
export const dark = new Store(false);

function apply(): void {
  const isDark = chosen ? chosen === 'dark' : system.matches;
  document.documentElement.dataset.theme = isDark ? 'dark' : 'light';
  dark.value = isDark;
}

/** Switching back to what the system has means following the system again. */
export function toggleTheme(): void {
  chosen = dark.value === system.matches ? (dark.value ? 'light' : 'dark') : null;
  save(chosen);
  apply();
}

system.addEventListener('change', apply);
apply();
