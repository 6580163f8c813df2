const methodNames = new WeakMap<object, string[]>();

/** Makes every method of an instance work when it is destructured. */
export function bindMethods(instance: object): void {
  const methods = instance as Record<string, () => unknown>;
  for (const name of methodsOf(Object.getPrototypeOf(instance))) {
    Object.defineProperty(instance, name, {
      value: methods[name]?.bind(instance),
      writable: true,
      configurable: true,
      enumerable: true,
    });
  }
}

function methodsOf(prototype: object): string[] {
  if (prototype === Object.prototype) return [];
  let names = methodNames.get(prototype);
  if (names === undefined) {
    const own = Object.entries(Object.getOwnPropertyDescriptors(prototype))
      .filter(([name, { value }]) => name !== 'constructor' && typeof value === 'function')
      .map(([name]) => name);
    names = [...new Set([...own, ...methodsOf(Object.getPrototypeOf(prototype))])];
    methodNames.set(prototype, names);
  }
  return names;
}
