import js from '@eslint/js';
import tseslint from 'typescript-eslint';

const LIBRARY = 'libs/eventbus/src';
const SPECS = ['**/*.spec.ts'];

const nest = { regex: '^(@nestjs/|rxjs)', message: 'The core and the engines know nothing of Nest.' };
const clients = {
  regex: '^(kafkajs|ioredis|@aws-sdk/|@smithy/)',
  message: 'Only engines/ imports a broker client.',
};
const exporters = {
  regex: '^(prom-client|hot-shots|@opentelemetry/|@willsoto/)',
  message: 'Only observability/ imports a monitoring client.',
};
const folders = (names, message) => ({ regex: `^\\.{1,2}/(.*/)?(${names})/`, message });
const upperLayers = folders(
  'nest|observability|admin|testing',
  'The core and the engines do not know the layers above.',
);
const engines = folders(
  'engines/(memory|redis|kafka|kinesis|shared)',
  'The core knows engines by their contract only.',
);
const testKit = folders('testing', 'Only tests import the test kit.');
const internals = {
  regex: '(^|/)libs/|^socle-eventbus/(?!testing$)',
  message: 'The example uses the public surface only.',
};

/** Forbids these imports in these files, `import()` included. */
function layer(files, patterns) {
  const dynamic = patterns.map(({ regex, message }) => ({
    selector: `ImportExpression[source.value=/${regex.replaceAll('/', '\\u002f')}/]`,
    message,
  }));
  return {
    files,
    ignores: SPECS,
    rules: {
      'no-restricted-imports': ['error', { patterns }],
      'no-restricted-syntax': ['error', ...dynamic],
    },
  };
}

export default tseslint.config(
  { ignores: ['dist/', 'build/', 'coverage/', '.cache/'] },
  js.configs.recommended,
  tseslint.configs.recommended,
  {
    files: [`${LIBRARY}/**/*.ts`, 'src/**/*.ts'],
    ignores: SPECS,
    extends: [tseslint.configs.recommendedTypeChecked],
    languageOptions: {
      parserOptions: {
        project: ['./tsconfig.json', `./${LIBRARY}/admin/dashboard/browser/tsconfig.json`],
        tsconfigRootDir: import.meta.dirname,
      },
    },
    rules: { '@typescript-eslint/unbound-method': 'off' },
  },
  {
    rules: {
      '@typescript-eslint/no-unused-vars': ['error', { argsIgnorePattern: '^_', ignoreRestSiblings: true }],
    },
  },
  {
    files: ['**/*.{js,mjs,cjs}'],
    rules: { 'no-undef': 'off', '@typescript-eslint/no-require-imports': 'off' },
  },
  layer([`${LIBRARY}/**/*.ts`], [clients, exporters, testKit]),
  layer([`${LIBRARY}/core/**/*.ts`], [nest, clients, exporters, upperLayers, engines]),
  layer([`${LIBRARY}/engines/**/*.ts`], [nest, exporters, upperLayers]),
  layer([`${LIBRARY}/observability/**/*.ts`], [clients, testKit]),
  layer([`${LIBRARY}/testing/**/*.ts`], [clients, exporters]),
  layer(['src/**/*.ts'], [clients, internals]),
);
