// Modal dialogs. The browser's own element traps the focus, closes on Escape and gives the focus back.
import { type ComponentChildren, render, type VNode } from 'preact';
import { useState } from 'preact/hooks';

interface Dialog {
  draw: (body: ComponentChildren) => void;
  close: (answer?: string) => void;
  /** Undefined if it was dismissed. */
  answer: Promise<string | undefined>;
}

function open(title: string, body: (close: Dialog['close']) => ComponentChildren): Dialog {
  const dialog = document.body.appendChild(document.createElement('dialog'));
  dialog.ariaLabel = title;
  let given: string | undefined;
  const close: Dialog['close'] = (value) => {
    given = value;
    dialog.close();
  };
  const draw: Dialog['draw'] = (children) => render([<h2>{title}</h2>, children], dialog);
  const answer = new Promise<string | undefined>((resolve) => {
    dialog.addEventListener('close', () => {
      render(null, dialog);
      dialog.remove();
      resolve(given);
    });
  });
  draw(body(close));
  dialog.showModal();
  return { draw, close, answer };
}

export async function confirmAction(title: string, subject: string, note: string, danger = true): Promise<boolean> {
  const { answer } = open(`${title}?`, (close) => (
    <>
      <p class="subject">{subject}</p>
      <p class="muted">{note}</p>
      <footer>
        <button onClick={() => close()}>Go back</button>
        <button class={danger ? 'danger' : 'primary'} onClick={() => close('yes')}>
          {title}
        </button>
      </footer>
    </>
  ));
  return (await answer) !== undefined;
}

/** The input is sent in a header, and proxies often allow those only 8 KiB. */
const MAX_INPUT = 4096;

function InputForm({ subject, close }: { subject: string; close: Dialog['close'] }): VNode {
  const [text, setText] = useState('');
  const [problem, setProblem] = useState('');

  function submit(): void {
    const bytes = new TextEncoder().encode(text.trim());
    if (bytes.length > MAX_INPUT) return setProblem('That is over 4 KiB. Use jr resume for a larger input.');
    try {
      if (bytes.length > 0) JSON.parse(text);
      close(btoa(String.fromCharCode(...bytes)));
    } catch (error) {
      setProblem(`That is not JSON. ${(error as Error).message}`);
    }
  }

  return (
    <>
      <p class="subject">{subject}</p>
      <label>
        <span class="muted">Input as JSON, if it needs any. The job gets it as ctx.input.</span>
        <textarea
          rows={4}
          spellcheck={false}
          placeholder='{ "approved": true }'
          aria-invalid={!!problem}
          onInput={(event) => setText(event.currentTarget.value)}
        />
      </label>
      {problem && (
        <p class="error-text" role="alert">
          {problem}
        </p>
      )}
      <footer>
        <button onClick={() => close()}>Go back</button>
        <button class="primary" onClick={submit}>
          Resume job
        </button>
      </footer>
    </>
  );
}

/** Resolves with base64 JSON, or with `''` for no input. */
export function askForInput(subject: string): Promise<string | undefined> {
  return open('Resume job?', (close) => <InputForm subject={subject} close={close} />).answer;
}

export function showProgress(title: string): { stopped: boolean; update(text: string): void; close(): void } {
  const body = (text: string): VNode => (
    <>
      <p role="status">{text}</p>
      <div class="meter busy running" />
      <footer>
        <button onClick={() => dialog.close()}>Stop</button>
      </footer>
    </>
  );
  const dialog: Dialog = open(title, () => body('Starting…'));
  const progress = {
    stopped: false,
    update: (text: string) => (progress.stopped ? undefined : dialog.draw(body(text))),
    close: dialog.close,
  };
  void dialog.answer.then(() => (progress.stopped = true));
  return progress;
}

const SHORTCUTS = [
  ['g o', 'Overview'],
  ['g j', 'Jobs'],
  ['g q', 'Queues'],
  ['g n', 'Nodes'],
  ['g s', 'Schedules'],
  ['/', 'Search jobs'],
  ['j', 'Next row'],
  ['k', 'Previous row'],
  ['x', 'Select the row'],
  ['Enter', 'Open the row'],
  ['l', 'Freeze or resume live updates'],
] as const;

export function showShortcuts(): void {
  open('Keyboard shortcuts', (close) => (
    <>
      <dl class="facts">
        {SHORTCUTS.map(([keys, meaning]) => (
          <div>
            <dt>{meaning}</dt>
            <dd>
              {keys.split(' ').map((key) => (
                <kbd>{key}</kbd>
              ))}
            </dd>
          </div>
        ))}
      </dl>
      <footer>
        <button onClick={() => close()}>Close</button>
      </footer>
    </>
  ));
}
