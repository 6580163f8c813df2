export { default, getStaticProps } from '../old/[id].js';

export const getStaticPaths = () => ({ paths: [], fallback: true });
