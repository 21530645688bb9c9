// Finds the `@Job` methods of a Nest app's providers and controllers, and defines a job for each.
import type { Type } from '@nestjs/common';
import { ContextIdFactory, ModuleRef, type ModulesContainer } from '@nestjs/core';
import { invalid, isRecord, show } from '../../core/index.ts';
import { type AnyArgs, defineOwn, type DefinitionSet, type JobContext } from '../../node/index.ts';
import { type JobMark, marksOf } from './decorator.ts';

type NestModule = NonNullable<ReturnType<ModulesContainer['get']>>;
type Provider = NonNullable<ReturnType<NestModule['providers']['get']>>;
type Handler = (args: AnyArgs, ctx: JobContext) => unknown;
type Instance = Record<string | symbol, Handler>;

export function defineJobsOf(modules: ModulesContainer, definitions: DefinitionSet): void {
  // One instance may be provided under several tokens.
  const seen = new Set<unknown>();
  for (const module of modules.values()) {
    for (const provider of [...module.providers.values(), ...module.controllers.values()]) {
      if (provider.isAlias || (isSingleton(provider) && seen.has(provider.instance))) continue;
      seen.add(provider.instance);
      const prototype = prototypeOf(provider);
      for (const mark of marksOf(prototype)) {
        refuseUnsupportedOptions(mark);
        const site = `${prototype!.constructor.name}.${String(mark.method)} in ${module.name}`;
        defineOwn(definitions, mark.name, mark.options, handlerOf(module, provider, mark), site);
      }
    }
  }
}

/** False for a provider that is request-scoped or transient, or that depends on a request-scoped one. */
function isSingleton(provider: Provider): boolean {
  return provider.isDependencyTreeStatic() && !provider.isTransient;
}

function prototypeOf(provider: Provider): object | null | undefined {
  if (isSingleton(provider)) return Object.getPrototypeOf(provider.instance ?? {}) as object | null;
  // There is no instance yet. All that tells what a factory will return is its token, if that is a class.
  const type = provider.isFactory ? provider.token : provider.metatype;
  return typeof type === 'function' ? (type.prototype as object | undefined) : undefined;
}

function refuseUnsupportedOptions({ name, options }: JobMark): void {
  if (!isRecord(options)) return;
  const path = `@Job(${show(name)})`;
  if (options.defer) {
    throw invalid(`${path}.defer`, "a thread cannot reach the app's providers; use job() in a job directory");
  }
  if (options.defaults !== undefined) {
    throw invalid(`${path}.defaults`, 'only what job() returns can apply them; give these options to enqueue');
  }
}

function handlerOf(module: NestModule, provider: Provider, { method }: JobMark): Handler {
  if (isSingleton(provider)) {
    const instance = provider.instance as Instance;
    return (args, ctx) => instance[method]!(args, ctx);
  }
  const moduleRef = module.getProviderByKey<ModuleRef>(ModuleRef).instance;
  return async (args, ctx) => {
    const contextId = ContextIdFactory.create();
    moduleRef.registerRequestByContextId(ctx, contextId);
    const instance = await moduleRef.resolve(provider.token as Type<Instance>, contextId, { strict: true });
    return instance[method]!(args, ctx);
  };
}
