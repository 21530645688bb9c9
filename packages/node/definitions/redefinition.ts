// What happens when a job is defined again. A development server, a test runner or a bundler may run one file several
// times, and then the later definition wins. Two places that define one name are a mistake.
import { JobReactorError, show } from '../../core/index.ts';
import { savedAt } from './call-site.ts';
import { type CallSite, type Definition, type Link, registry } from './registry.ts';

function isSamePlace(earlier: CallSite, later: CallSite): boolean {
  if (earlier.text === later.text) return true;
  const [before, after] = [earlier.source, later.source];
  if (!before || !after) return false;
  if (before.file !== after.file) return before.savedAt !== undefined && savedAt(before.file) === undefined;
  // An edit moves lines. Another loader moves only columns.
  return before.savedAt !== after.savedAt || (before.line === after.line && earlier.turn !== later.turn);
}

function definedTwice(name: string, earlier: CallSite, later: CallSite): JobReactorError {
  const [first, second] = [earlier, later].map(({ text, caller }) =>
    caller ? `${caller.text} (through ${text})` : text,
  );
  const [firstFile, secondFile] = [earlier, later].map(({ source, caller }) => (caller ?? source)?.file);
  const isOneFile = firstFile === secondFile;
  const hint = isOneFile ? '' : '. If one is built from the other, set jobDirectory: false and import your jobs';
  const message = `the job ${show(name)} is defined twice: at ${first} and at ${second}${hint}`;
  return new JobReactorError('DUPLICATE_DEFINITION', message);
}

/**
 * Throws if `later` is another place than the one that defined the job. Two files that share a wrapper function are
 * harmless until a node has to choose between them, so their error is returned, for `refuseClashes`.
 */
export function checkRedefinition(earlier: Definition, later: CallSite): Error | undefined {
  const site = earlier.callSite ?? { text: earlier.site, inSplitBundle: false, turn: {} };
  if (site.inSplitBundle || later.inSplitBundle) return undefined;
  if (!isSamePlace(site, later)) throw definedTwice(earlier.name, site, later);

  const [before, after] = [site.caller?.file, later.caller?.file];
  if (before === undefined || after === undefined || before === after) return earlier.clash;
  const hasMoved = savedAt(before) === undefined;
  if (hasMoved) return undefined;
  const clash = definedTwice(earlier.name, site, later);
  const nodeIsRunning = registry.listeners.size > 0;
  if (nodeIsRunning) throw clash;
  return clash;
}

/** A node calls this as it starts. */
export function refuseClashes(): void {
  for (const { clash } of registry.jobs.values()) if (clash) throw clash;
}

/** The file that runs again when this site is reloaded, if that is known. */
export function reloadedFileOf(site: CallSite | undefined): string | undefined {
  return site?.inSplitBundle ? undefined : (site?.caller ?? site?.source)?.file;
}

/**
 * Readies a job's callbacks and errbacks for a reload. Those of the job's own file are about to be added again. Other
 * files may or may not run again, so theirs stay until `addLink` replaces them.
 */
export function reloadChain(earlier: Definition): void {
  const file = reloadedFileOf(earlier.callSite);
  const carryOver = <Run>(links: Array<Link<Run>>): Array<Link<Run>> =>
    links.filter((link) => file === undefined || link.file !== file).map((link) => ({ ...link, replaceable: true }));
  const { callbacks, errbacks, site } = earlier.chain;
  registry.chains.set(earlier.name, { callbacks: carryOver(callbacks), errbacks: carryOver(errbacks), site });
}

export function addLink<Run>(links: Array<Link<Run>>, link: Link<Run>): void {
  const mayShareFile = ({ file }: Link<Run>): boolean => !file || !link.file || file === link.file;
  const replaced = links.findIndex((old) => old.replaceable && mayShareFile(old));
  const firstCarriedOver = links.findIndex((old) => old.replaceable);
  if (replaced !== -1) links[replaced] = link;
  // A job's own file runs before those that import it, so its links go ahead of theirs.
  else if (firstCarriedOver !== -1) links.splice(firstCarriedOver, 0, link);
  else links.push(link);
}
