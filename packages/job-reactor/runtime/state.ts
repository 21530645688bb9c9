import type { Emitter, Settings } from '../../core/index.ts';
import type { DefinitionSet, PerformMiddleware } from '../../node/index.ts';
import type { EnqueueMiddleware } from '../enqueue/middleware.ts';
import type { JobReactorEvents } from '../events.ts';

/** What a user has set up on a `JobReactor`. It outlasts `stop`, and is shared with the test kit's runtime. */
export interface ReactorState {
  /** All that `configure` has been given, as it was typed. */
  settings: Settings;
  readonly definitions: DefinitionSet;
  readonly events: Emitter<JobReactorEvents>;
  /** Outermost first. Running distributors and nodes hold these arrays, and so see what `use` adds later. */
  readonly enqueueMiddleware: EnqueueMiddleware[];
  readonly performMiddleware: PerformMiddleware[];
}
