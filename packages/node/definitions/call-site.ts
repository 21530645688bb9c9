// Finds the line of the app that is defining a job. Errors quote it, and it tells a reloaded file from a duplicate.
import { statSync } from 'node:fs';
import { unescape } from 'node:querystring';
import { type CallSite, registry } from './registry.ts';

/** How a frame in this file ends. Mind it in a move. */
const THIS_FILE = /(cjs[\\/])?node[\\/]definitions[\\/]call-site\.js(\?.*)?:\d+:\d+$/;
/** Frames of a bundler that splits an app by route, as in Next.js. Each part may hold a copy of the same source file. */
const SPLIT_BUNDLE = /[\\/]\.next[\\/]|\[turbopack\]|webpack-(internal|runtime)/;
const IS_INSTALLED = /[\\/]node_modules[\\/]/;

/** Stands for the stretch of synchronous code that is running. */
let currentTurn: object | undefined;

function turn(): object {
  if (!currentTurn) void Promise.resolve().then(() => (currentTurn = undefined));
  currentTurn ??= {};
  return currentTurn;
}

/** The synchronous part of the stack, as `file:line:column`, from this function outwards. */
function stackFrames(): string[] {
  const { stackTraceLimit } = Error;
  // Unlike an assignment, this does not throw where `Error` is frozen.
  Reflect.set(Error, 'stackTraceLimit', 30);
  const { stack = '' } = new Error();
  Reflect.set(Error, 'stackTraceLimit', stackTraceLimit);
  return stack
    .split('\n')
    .filter((line) => /^\s*at (?!async ).*:\d+:\d+\)?$/.test(line))
    .map((line) => /^\s*at .*? \((.*)\)$/.exec(line)?.[1] ?? line.replace(/^\s*at /, ''))
    .map((frame) => frame.replace(/^file:\/\/(\/(?=\w:))?/, ''));
}

function fileOf(frame: string): string {
  return unescape(frame.replace(/(\?[^/]*)?:\d+:\d+$/, ''));
}

/** When the file was last saved, or undefined if there is no such file. */
export function savedAt(file: string): number | undefined {
  try {
    return statSync(file).mtimeMs;
  } catch {
    // A frame may name anything, such as `[eval]` or a URL.
    return undefined;
  }
}

/** Follows `frames` out through any wrappers, which may be installed ones, up to the loader that is running the app. */
function outermostCaller(frames: string[], ours: string): string | undefined {
  let caller: string | undefined;
  for (const frame of frames) {
    if (frame.startsWith('node:') || frame.startsWith(ours)) break;
    if (!IS_INSTALLED.test(frame)) caller = frame;
    else if (caller) break;
  }
  return caller === frames[0] ? undefined : caller;
}

/** Describes the caller outside this package, and adds its files to `registry.files`. */
export function recordCallSite(): CallSite {
  const frames = stackFrames();
  const inSplitBundle = frames.some((frame) => SPLIT_BUNDLE.test(frame));
  const ours = frames[0]?.replace(THIS_FILE, '') ?? '';
  const first = ours === frames[0] ? -1 : frames.findIndex((frame) => !frame.startsWith(ours));
  const text = frames[first];
  // In a bundle our frames look like the app's, so the top ones together stand for the site.
  if (text === undefined) return { text: frames.slice(1, 7).join(' < '), inSplitBundle, turn: turn() };

  const file = fileOf(text);
  const caller = outermostCaller(frames.slice(first), ours);
  registry.files.add(file);
  if (caller) registry.files.add(fileOf(caller));
  return {
    text,
    inSplitBundle,
    turn: turn(),
    source: { file, line: Number(text.split(':').at(-2)), savedAt: savedAt(file) },
    caller: caller === undefined ? undefined : { text: caller, file: fileOf(caller) },
  };
}
