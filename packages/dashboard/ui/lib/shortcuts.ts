import { showShortcuts } from '../components/dialogs.tsx';
import { live } from './poll.ts';
import { navigate, route } from './route.ts';

const PAGES: Record<string, string> = { o: '', j: 'jobs', q: 'queues', n: 'nodes', s: 'schedules' };

function moveRow(step: number): void {
  const links = [...document.querySelectorAll<HTMLElement>('main tbody .row-link')];
  const index = links.findIndex((link) => link.closest('tr')!.contains(document.activeElement));
  links[Math.max(0, Math.min(index + step, links.length - 1))]?.focus();
}

function search(): void {
  if (route.value.page !== 'jobs') navigate('jobs');
  const focus = (): void => {
    const box = document.querySelector<HTMLElement>('input[type=search]');
    if (box) box.focus();
    else if (location.hash.startsWith('#/jobs')) requestAnimationFrame(focus);
  };
  focus();
}

const KEYS: Record<string, () => void> = {
  '/': search,
  '?': showShortcuts,
  j: () => moveRow(1),
  k: () => moveRow(-1),
  x: () => document.activeElement?.closest('tr')?.querySelector('input')?.click(),
  l: () => (live.value = !live.value),
};

export function listenForShortcuts(): void {
  let previous = '';
  addEventListener('keydown', (event) => {
    const target = event.target as HTMLElement;
    const typing = target.matches('input:not([type=checkbox]), textarea, select');
    if (typing && event.key === 'Escape') target.blur();
    if (typing || event.ctrlKey || event.metaKey || event.altKey || document.querySelector('dialog[open]')) return;
    const page = previous === 'g' ? PAGES[event.key] : undefined;
    previous = event.key;
    if (page !== undefined) navigate(page);
    else if (KEYS[event.key]) {
      event.preventDefault();
      KEYS[event.key]!();
    }
  });
}
