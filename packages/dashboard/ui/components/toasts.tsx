import type { VNode } from 'preact';
import { Store, useStore } from '../lib/store.ts';
import { Icon } from './icon.tsx';

interface Toast {
  id: number;
  message: string;
  tone: 'done' | 'error';
}

const toasts = new Store<Toast[]>([]);
let nextId = 0;

function dismiss(id: number): void {
  toasts.value = toasts.value.filter((each) => each.id !== id);
}

/** An error stays until it is dismissed or pushed out. */
export function toast(message: string, tone: Toast['tone'] = 'done'): void {
  const id = nextId++;
  toasts.value = [...toasts.value.slice(-2), { id, message, tone }];
  if (tone === 'done') setTimeout(() => dismiss(id), 5000);
}

export function Toasts(): VNode {
  return (
    <div class="toasts" role="status">
      {useStore(toasts).map(({ id, message, tone }) => (
        <div key={id} class={`toast ${tone === 'done' ? 'completed' : 'failed'}`}>
          <Icon name={tone === 'done' ? 'check' : 'warning'} />
          <span>{message}</span>
          <button class="quiet square" aria-label="Dismiss" onClick={() => dismiss(id)}>
            <Icon name="close" />
          </button>
        </div>
      ))}
    </div>
  );
}
