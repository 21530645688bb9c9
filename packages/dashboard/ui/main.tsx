import { render } from 'preact';
import { App } from './app.tsx';
import { listenForShortcuts } from './lib/shortcuts.ts';

listenForShortcuts();
render(<App />, document.querySelector('#app')!);
