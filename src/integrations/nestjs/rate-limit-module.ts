// biome-ignore-all lint/complexity/noThisInStatic: Nest's `register` takes the module's class from `this`.
import {
  type ConfigurableModuleAsyncOptions,
  ConfigurableModuleBuilder,
  type DynamicModule,
  type OnApplicationShutdown,
} from '@nestjs/common';
import { ApplicationConfig } from '@nestjs/core';
import { createRateLimiter, type RateLimiter } from '../../rate-limit/index.js';
import { checkAsyncOptions } from './module-options.js';
import {
  countsByOutcome,
  type RateLimitOptions,
  type RateLimitPolicy,
  toPolicy,
} from './rate-limit-options.js';
import { outcomeInterceptor } from './rate-limit-outcome.js';

/** The token of the limiter that `RateLimitModule` was given numbers for, or else of `null`. */
export const RATE_LIMITER = 'RATE_LIMITER';

/** The limiters of one application. */
export class Limiters implements OnApplicationShutdown {
  readonly defaults: RateLimitPolicy;
  /** The limiter of the routes that have no numbers of their own. */
  readonly common: RateLimiter | undefined;
  /** By name too, because controllers that inherit one policy each get a budget. */
  readonly #made = new Map<RateLimitPolicy, Map<string, RateLimiter>>();

  constructor(options: RateLimitOptions) {
    this.defaults = toPolicy(options, true);
    this.common = this.of(this.defaults, 'default');
  }

  /** `place` names a limiter that has no name, and so keeps its counts apart in a store. */
  of(policy: RateLimitPolicy, place: string): RateLimiter | undefined {
    if (!policy.hasQuota) return policy.limiter;
    const name = policy.settings.name ?? place;
    let limiter = this.#made.get(policy)?.get(name);
    if (limiter === undefined) {
      const { store, algorithm, onStoreError, storeTimeout, refusalTtl, maxKeys } =
        this.defaults.settings;
      const inherited = { store, algorithm, onStoreError, storeTimeout, refusalTtl, maxKeys };
      limiter = createRateLimiter({ ...inherited, ...policy.settings, name });
      this.#made.set(policy, new Map(this.#made.get(policy)).set(name, limiter));
    }
    return limiter;
  }

  async onApplicationShutdown(): Promise<void> {
    const made = [...this.#made.values()].flatMap((byName) => [...byName.values()]);
    await Promise.all(made.map((limiter) => limiter.disconnect()));
  }
}

const { ConfigurableModuleClass, MODULE_OPTIONS_TOKEN } =
  new ConfigurableModuleBuilder<RateLimitOptions>({ optionsInjectionToken: 'RATE_LIMIT_OPTIONS' })
    .setFactoryMethodName('createRateLimitOptions')
    .build();

/** Gives every `RateLimitGuard` a store, a default limit and default options. It is global. */
export class RateLimitModule extends ConfigurableModuleClass {
  static override register(options: RateLimitOptions): DynamicModule {
    return withLimiters(super.register(options));
  }

  static override registerAsync(
    options: ConfigurableModuleAsyncOptions<RateLimitOptions, 'createRateLimitOptions'>,
  ): DynamicModule {
    checkAsyncOptions(options, [], 'RateLimitModule.registerAsync');
    return withLimiters(super.registerAsync(options));
  }
}

function withLimiters(module: DynamicModule): DynamicModule {
  const own = [
    {
      provide: Limiters,
      useFactory: (options: RateLimitOptions, application: ApplicationConfig) => {
        const limiters = new Limiters(options);
        // Not an APP_INTERCEPTOR, which every request would pay for even without `count`.
        if (countsByOutcome(limiters.defaults))
          application.addGlobalInterceptor(outcomeInterceptor);
        return limiters;
      },
      inject: [MODULE_OPTIONS_TOKEN, ApplicationConfig],
    },
    {
      provide: RATE_LIMITER,
      useFactory: (limiters: Limiters) => limiters.common ?? null,
      inject: [Limiters],
    },
  ];
  return {
    ...module,
    global: true,
    providers: [...(module.providers ?? []), ...own],
    exports: own,
  };
}
