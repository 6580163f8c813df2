import 'reflect-metadata';
import { describe, expect, it } from 'vitest';
import { cached, cacheOf, createCache } from '../../src/index.js';
import { Keyv } from '../support/keyv.js';
import { coded } from './setup.js';

/** Each call makes a new class with the same name, as another module or process would. */
function accounts(cache, options?) {
  class Account {
    static rate = 1;
    #calls = 0;
    owner;
    constructor(owner) {
      this.owner = owner;
    }
    @cached(cache, options)
    async describe(prefix = '') {
      return `${prefix}${this.owner} ${++this.#calls}`;
    }
    @cached(cache)
    static async convert(amount) {
      // biome-ignore lint/complexity/noThisInStatic: a subclass has its own rate
      return amount * this.rate;
    }
  }
  return Account;
}

const SHARED = { name: 'account', instanceKey: (account) => account.owner };

/** Another class that wants the same name for a method that is called the same. */
function rival(cache) {
  class Invoice {
    @cached(cache, SHARED)
    async describe() {}
  }
  return Invoice;
}

describe('by default', () => {
  it('each instance has its own results', async () => {
    const Account = accounts(createCache());
    const all = [new Account('ann'), new Account('bob')];
    const read = () => Promise.all(all.map((account) => account.describe()));
    expect([...(await read()), ...(await read())]).toEqual(['ann 1', 'bob 1', 'ann 1', 'bob 1']);
  });

  it.each([undefined, { name: 'same' }])('so do classes of one name, with %j', async (options) => {
    const store = new Keyv();
    const [here, elsewhere] = [0, 1].map(() => createCache({ stores: [store] }));
    const answers = [];
    for (const [cache, owner] of [
      [here, 'ann'],
      [here, 'bob'],
      [elsewhere, 'cy'],
    ]) {
      answers.push(await new (accounts(cache, options))(owner).describe());
    }
    expect(answers).toEqual(['ann 1', 'bob 1', 'cy 1']);
  });

  it('a static method has its own results for each subclass', async () => {
    const Account = accounts(createCache());
    class Foreign extends Account {
      static rate = 3;
    }
    expect([await Foreign.convert(2), await Account.convert(2)]).toEqual([6, 2]);
    Account.rate = 5;
    expect(await Account.convert(2)).toBe(2);
    await cacheOf(Account, 'convert').invalidate(2);
    expect(await Account.convert(2)).toBe(10);
  });

  it('keys start with the class that declares the method', async () => {
    const cache = createCache();
    await new (class Savings extends accounts(cache) {})('ann').describe('x');
    expect((await cache.keys().next()).value).toMatch(/^Account\.describe:"[\w-]{16}":"x"$/);
  });

  it('an instance can be collected', async () => {
    const Account = accounts(createCache());
    const use = async (account) => (await account.describe()) && new WeakRef(account);
    const reference = await use(new Account('ann'));
    await new Promise(setImmediate);
    gc();
    expect(reference.deref()).toBeUndefined();
  });
});

describe('with instanceKey', () => {
  it('equal instances share results across caches on one store, and others do not', async () => {
    const stores = [new Keyv()];
    const [Here, Elsewhere] = [0, 1].map(() => accounts(createCache({ stores }), SHARED));
    await cacheOf(new Here('ann'), 'describe').prime('primed');
    expect(await new Elsewhere('ann').describe()).toBe('primed');
    expect(await new Elsewhere('bob').describe()).toBe('bob 1');
  });

  it('a name is needed, and may be used once in a cache', () => {
    const cache = createCache();
    expect(() => cached(cache, { instanceKey: () => 1 })).toThrow(coded('INVALID_OPTION', 'name'));
    accounts(cache, SHARED);
    expect(() => rival(cache)).toThrow(coded('INVALID_OPTION', 'Rename one'));
    expect(() => {
      class Account {
        @cached(cache, SHARED)
        async other() {}
      }
      return Account;
    }).toThrow(coded('INVALID_OPTION', '"Account.describe" and "Account.other"'));
  });

  it('a class that a hot reload defines again keeps its name and its results', async () => {
    const cache = createCache();
    for (const source of [cache, () => cache]) {
      await cacheOf(new (accounts(source, SHARED))('ann'), 'describe').prime('primed');
      expect(await new (accounts(source, SHARED))('ann').describe()).toBe('primed');
    }
  });

  it('a name may be used once in a namespace, through whichever view of it', () => {
    const cache = createCache();
    accounts(cache.namespace('a'), SHARED);
    accounts(cache.namespace('b'), SHARED);
    expect(() => rival(cache.namespace('a'))).toThrow(coded('INVALID_OPTION', 'Rename'));
  });

  it('an instance whose identity is not set is refused', async () => {
    const account = new (accounts(createCache(), SHARED))(undefined);
    await expect(account.describe()).rejects.toEqual(coded('INVALID_OPTION', 'instanceKey'));
  });
});

describe('cacheOf', () => {
  it('acts on one instance, and clears all', async () => {
    const Account = accounts(createCache());
    const [ann, bob] = [new Account('ann'), new Account('bob')];
    const read = () => Promise.all([ann.describe('>'), bob.describe('>')]);
    await read();
    await cacheOf(ann, 'describe').invalidate('>');
    expect(await read()).toEqual(['>ann 2', '>bob 1']);
    expect(await cacheOf(ann, 'describe').refresh('>')).toBe('>ann 3');
    await cacheOf(ann, 'describe').clear();
    expect(await read()).toEqual(['>ann 4', '>bob 2']);
  });

  it('invalidates an override together with the cached method that it calls', async () => {
    const cache = createCache();
    class Savings extends accounts(cache) {
      @cached(cache)
      async describe() {
        return `savings of ${await super.describe()}`;
      }
    }
    const savings = new Savings('ann');
    const controls = cacheOf(savings, 'describe');
    await savings.describe();
    await controls.invalidate();
    expect(await savings.describe()).toBe('savings of ann 2');
    expect(await controls.refresh()).toBe('savings of ann 3');
    await controls.clear();
    expect(await savings.describe()).toBe('savings of ann 4');
  });

  it('refuses a method that is not cached', () => {
    expect(() => cacheOf({}, 'toString')).toThrow(coded('INVALID_ARGUMENT', 'toString'));
  });
});

it('takes the cache from the instance', async () => {
  const caches = [createCache(), createCache()];
  const Account = accounts((account) => caches[account.owner]);
  for (const owner of [0, 1, 1]) await new Account(owner).describe();
  expect(caches.map((cache) => cache.stats().sets)).toEqual([1, 2]);
  await expect(new Account(2).describe()).rejects.toEqual(coded('INVALID_ARGUMENT', 'The cache'));
});

it('keeps the metadata of a decorator below it, and is found under one above it', async () => {
  const mark = (_holder, _name, { value }) => Reflect.defineMetadata('route', '/x', value);
  const routes = [];
  const hide = (_holder, _name, descriptor) => {
    const inner = descriptor.value;
    routes.push(Reflect.getMetadata('route', inner));
    descriptor.value = function () {
      return inner.call(this);
    };
  };
  class Controller {
    @hide
    @cached(createCache())
    @mark
    async list() {
      return 'loaded';
    }
  }
  const controller = new Controller();
  await cacheOf(controller, 'list').prime('primed');
  expect([await controller.list(), routes]).toEqual(['primed', ['/x']]);
});

it('refuses bad options and targets where they are written', () => {
  const cache = createCache();
  expect(() => cached(undefined)).toThrow(coded('INVALID_ARGUMENT', 'The cache'));
  expect(() => cached(cache, { tll: 1 })).toThrow(coded('INVALID_OPTION', '"ttl"'));
  expect(() => accounts(cache, { ttl: 'soon' })).toThrow(coded('INVALID_DURATION'));
  expect(() => {
    class Fields {
      @cached(cache) total = async () => 1;
    }
    return Fields;
  }).toThrow(coded('INVALID_ARGUMENT', 'a method'));
});
