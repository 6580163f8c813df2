import { invalidOption } from '../support/validate.js';

/** The part of a Standard Schema (standardschema.dev) that we use. Zod, Valibot and ArkType have it. */
export interface StandardSchema {
  readonly '~standard': {
    readonly validate: (
      value: unknown,
    ) => { readonly issues?: unknown } | Promise<{ readonly issues?: unknown }>;
  };
}

/** Whether a value has the shape that the application expects. It may throw or reject. */
export type Validator = (value: unknown) => boolean | Promise<boolean>;

export function parseValidator(given: unknown, name: string): Validator | undefined {
  if (given === false) return undefined;
  // First, because some libraries' schemas are functions too.
  const schema = (given as Partial<StandardSchema>)['~standard'];
  if (typeof schema?.validate === 'function') {
    return (value) => judge(schema.validate(value), (result) => !result.issues);
  }
  if (typeof given === 'function') return (value) => judge(given(value), Boolean);
  throw invalidOption(name, given, 'a function or a Standard Schema');
}

function judge<T>(result: T | Promise<T>, passes: (result: T) => boolean) {
  const isAsync = typeof (result as Partial<Promise<T>> | undefined)?.then === 'function';
  return isAsync ? Promise.resolve(result).then(passes) : passes(result as T);
}
