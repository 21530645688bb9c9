// The jobs that a node runs: all those of the process, plus those that belong to the node's own `JobReactor`, as the
// `@Job` methods of a NestJS app do.
import { type Definition, registry } from './registry.ts';

export class DefinitionSet {
  /** By job name. Fill it before a node starts, since running nodes are not told of a change. */
  readonly own = new Map<string, Definition>();

  get(name: string): Definition | undefined {
    return registry.jobs.get(name) ?? this.own.get(name);
  }

  all(): Definition[] {
    return [...registry.jobs.values(), ...this.own.values()];
  }
}
