export default process.env.NEXT_RUNTIME === 'edge'
  ? undefined
  : (await import('./index.js')).cacheHandler;
