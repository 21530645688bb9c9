import type { ConfigurableModuleAsyncOptions } from '@nestjs/common';
import type { Settings } from '../../core/index.ts';

export interface JobReactorModuleOptions extends Settings {
  /** `true` (the default) or a node's own settings, to run jobs in this process. `false` to only enqueue. */
  node?: boolean | Settings;
}

/** What the class given to `forRootAsync` as `useClass` or `useExisting` implements. */
export interface JobReactorOptionsFactory {
  createJobReactorOptions(): JobReactorModuleOptions | Promise<JobReactorModuleOptions>;
}

export type JobReactorAsyncOptions = ConfigurableModuleAsyncOptions<JobReactorModuleOptions, 'createJobReactorOptions'>;
