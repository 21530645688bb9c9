// The jobs that a node runs: all those of the process, plus those that belong to the node's own `JobReactor`, as the
// `@Job` methods of a NestJS app do.
import { JobReactorError, show } from '../../core/index.ts';
import { type Definition, registry } from './registry.ts';

function refuseClash({ name, site }: Definition, other: Definition | undefined): void {
  if (!other) return;
  const message = `the job ${show(name)} is defined twice: at ${other.site} and at ${site}`;
  throw new JobReactorError('DUPLICATE_DEFINITION', message);
}

export class DefinitionSet {
  readonly #own = new Map<string, Definition>();

  get(name: string): Definition | undefined {
    return registry.jobs.get(name) ?? this.#own.get(name);
  }

  all(): Definition[] {
    return [...registry.jobs.values(), ...this.#own.values()];
  }

  /** Adds a job of the reactor's own. Nodes that are running are not told of it. */
  add(definition: Definition): void {
    refuseClash(definition, this.get(definition.name));
    this.#own.set(definition.name, definition);
  }

  /** Throws if the process has defined one of the reactor's own jobs since that was added, as a job file may. */
  refuseClashes(): void {
    for (const own of this.#own.values()) refuseClash(own, registry.jobs.get(own.name));
  }

  clearOwn(): void {
    this.#own.clear();
  }
}
