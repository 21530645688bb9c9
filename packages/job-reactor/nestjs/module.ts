// `JobReactorModule`, and when its parts start and stop.
//
// Nest starts modules in falling order of their `distance` from the root, and stops them in the reverse. The reactor
// must outlive every provider, since any may enqueue, while the node must live inside them all, since its jobs use
// them. So there are two modules, one at each end of that order:
//
//   providers start ▸ node starts ▸ … ▸ node stops ▸ providers are destroyed ▸ reactor stops
/* oxlint-disable typescript/no-extraneous-class -- Nest knows a module by its class */
import {
  ConfigurableModuleBuilder,
  type DynamicModule,
  type OnApplicationBootstrap,
  type OnApplicationShutdown,
  type OnModuleDestroy,
  type OnModuleInit,
} from '@nestjs/common';
import { ModulesContainer } from '@nestjs/core';
import { invalid } from '../../core/index.ts';
import { JobReactor } from '../reactor.ts';
import { AppReactor } from './app-reactor.ts';
import type { JobReactorAsyncOptions, JobReactorModuleOptions } from './options.ts';

const { ConfigurableModuleClass: OptionsModule, MODULE_OPTIONS_TOKEN: OPTIONS } =
  new ConfigurableModuleBuilder<JobReactorModuleOptions>().setFactoryMethodName('createJobReactorOptions').build();

class JobReactorNodeModule {}

/** Import it once, in the root module. It is global, so `JobReactor` can be injected anywhere. */
export class JobReactorModule {
  static forRoot(options: JobReactorModuleOptions = {}): DynamicModule {
    return JobReactorModule.forRootAsync({ useFactory: () => options });
  }

  /** Takes `imports`, and one of `useFactory` with `inject`, `useClass` and `useExisting`. */
  static forRootAsync(options: JobReactorAsyncOptions): DynamicModule {
    const { imports = [], providers = [] } = OptionsModule.registerAsync(options);
    const nodeModule: DynamicModule = {
      module: JobReactorNodeModule,
      providers: [{ provide: 'node hooks', inject: [AppReactor, ModulesContainer], useFactory: nodeHooks }],
    };
    return {
      module: JobReactorModule,
      global: true,
      imports: [...imports, nodeModule],
      providers: [
        ...providers,
        { provide: AppReactor, inject: [OPTIONS, ModulesContainer], useFactory: createAppReactor },
        { provide: JobReactor, inject: [AppReactor], useFactory: (app: AppReactor) => app.reactor },
        { provide: 'reactor hooks', inject: [AppReactor], useFactory: reactorHooks },
      ],
      exports: [JobReactor, AppReactor],
    };
  }
}

function createAppReactor(options: JobReactorModuleOptions, modules: ModulesContainer): AppReactor {
  placeModule(modules, JobReactorModule, Infinity);
  placeModule(modules, JobReactorNodeModule, -Infinity);
  return new AppReactor(options);
}

function placeModule(modules: ModulesContainer, type: unknown, distance: number): void {
  const [module, another] = [...modules.values()].filter(({ metatype }) => metatype === type);
  if (another) throw invalid('JobReactorModule', 'the app imports it twice; call forRoot once, in the root module');
  module!.distance = distance;
}

function nodeHooks(
  app: AppReactor,
  modules: ModulesContainer,
): OnModuleInit & OnApplicationBootstrap & OnModuleDestroy {
  return {
    onModuleInit: () => app.defineJobs(modules),
    onApplicationBootstrap: () => app.startNode(),
    onModuleDestroy: () => app.stopNode(),
  };
}

function reactorHooks(app: AppReactor): OnApplicationShutdown {
  return { onApplicationShutdown: () => app.close() };
}
