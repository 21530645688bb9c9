// The `job-reactor/nestjs` entry. `nestjs/module.ts` shows how its parts fit into a Nest app.
export { Job } from './nestjs/decorator.ts';
export { JobReactorModule } from './nestjs/module.ts';
export type { JobReactorAsyncOptions, JobReactorModuleOptions, JobReactorOptionsFactory } from './nestjs/options.ts';
