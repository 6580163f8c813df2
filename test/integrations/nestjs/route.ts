import { All, applyDecorators, Controller, Req, UseInterceptors } from '@nestjs/common';
import {
  CACHE_MANAGER,
  CacheInterceptor,
  CacheModule,
} from '../../../src/integrations/nestjs/index.js';
import { boot, type Platform } from './application.js';

/** Fastify's request does not know its reply, so this gives it `res`, as Express does. */
function exposeReply(app) {
  const server = app.getHttpAdapter().getInstance();
  server.addHook?.('onRequest', async (req, reply) => {
    req.res = reply;
  });
}

/** On Fastify, `app.use` needs a plugin that Nest registers only as it starts. */
function use(app, middleware) {
  const server = app.getHttpAdapter().getInstance();
  for (const each of middleware) {
    if (server.addHook === undefined) app.use(each);
    else server.addHook('onRequest', (req, reply, done) => void each(req.raw, reply.raw, done));
  }
}

/** An application with one cached route, `/r`. Its handler is told which of its runs this is. */
export async function bootRoute(
  platform: Platform,
  handler: (run: number, req) => unknown = (run) => run,
  { decorators = [], options = {}, interceptors = [CacheInterceptor], middleware = [] } = {},
) {
  let runs = 0;
  @Controller()
  @UseInterceptors(...interceptors)
  class Routes {
    @All('r')
    @applyDecorators(...decorators)
    route(@Req() req) {
      return handler(++runs, req);
    }
  }
  const metadata = { imports: [CacheModule.register(options)], controllers: [Routes] };
  const booted = await boot(platform, metadata, (app) => {
    exposeReply(app);
    use(app, middleware);
  });
  return { ...booted, cache: booted.app.get(CACHE_MANAGER), runs: () => runs };
}
